"""Through aiobmsble, with a stand-in for the radio that replays real frames."""

import asyncio
import json
import logging
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import pytest

from bmsd.errors import UserError
from tests.drivers.source_rigs import running, source
from tests.support import require, wait_for

if sys.version_info < (3, 12):
    pytest.skip("aiobmsble needs Python 3.12: make test-3.13", allow_module_level=True)

ADDRESS = "A4:C1:38:00:00:01"
NOTIFICATION_BYTES = 40
SERVICES = {"jbd": 0xFF00, "jk": 0xFFE0}


def uuid(short):
    return f"0000{short:04x}-0000-1000-8000-00805f9b34fb"


class Services(list):
    def get_characteristic(self, _):
        return self[0].characteristics[0]


class Radio:
    """Stands in for bleak's scanner and client. `replies` are found by a request's start."""

    def __init__(self):
        self.in_range, self.replies, self.written = {}, {}, []
        self.is_connected = False
        both = SimpleNamespace(uuid=uuid(0xFFE1), handle=3, properties=["notify", "write"])
        self.services = Services([SimpleNamespace(characteristics=[both])])

    def advertise(self, kind, name, address=ADDRESS):
        from bleak.backends.device import BLEDevice
        from bleak.backends.scanner import AdvertisementData

        maker = {0x0B65: b"\x88\xa0"} if kind == "jk" else {}
        services = [uuid(SERVICES[kind])] if kind else []
        advertised = AdvertisementData(name, maker, {}, services, None, -60, ())
        self.in_range[address] = BLEDevice(address, name, None), advertised

    async def discover(self, *_, **__):
        return dict(self.in_range)

    async def connect(self, **_):
        self.is_connected = True
        return self

    async def disconnect(self, *_, **__):
        self.is_connected = False

    async def start_notify(self, _, handler):
        self._handler = handler

    async def stop_notify(self, _):
        self._handler = None

    async def write_gatt_char(self, _, data, response):
        self.written.append(bytes(data))
        for start, reply in self.replies.items():
            for at in range(0, len(reply) * data.startswith(start), NOTIFICATION_BYTES):
                piece = bytearray(reply[at : at + NOTIFICATION_BYTES])
                asyncio.get_running_loop().call_soon(self._handler, None, piece)


@pytest.fixture
def radio(monkeypatch):
    require(find_spec("aiobmsble"), "the extra bluetooth is not installed")
    radio = Radio()
    for target, stand_in in {
        "aiobmsble.basebms.BleakClient": lambda *_, **__: Radio(),
        "aiobmsble.basebms.establish_connection": radio.connect,
        "aiobmsble.basebms.close_stale_connections": radio.disconnect,
        "bmsd_drivers.bluetooth.link.BleakScanner": radio,
        "bmsd_drivers.bluetooth.link.close_stale_connections_by_address": radio.disconnect,
    }.items():
        monkeypatch.setattr(target, stand_in)
    return radio


def real(data_dir, name):
    entries = json.loads((data_dir / f"devices/{name}.json").read_text())
    return [(bytes.fromhex(entry["reply_hex"]), entry["expect"]) for entry in entries]


@pytest.fixture
def jbd(radio, data_dir):
    (basic, _), (cells, _), *_ = real(data_dir, "jbd")
    radio.advertise("jbd", "JBD-SP04S034")
    radio.replies = {b"\xdd\xa5\x03": basic, b"\xdd\xa5\x04": cells}
    return radio


def link(device=ADDRESS, **keys):
    return source("bluetooth", device=device, interval_s=0.1, **keys)


@pytest.mark.parametrize("device", [ADDRESS.lower(), "jbd-sp04s034"])
def test_a_real_jbd_is_recognised_and_only_read(jbd, device):
    with running(link(device)) as samples:
        sample = wait_for(lambda: samples)[0]
    assert (sample.current_a, sample.voltage_v) == (0, 15.6)
    assert sample.cell_voltages_v == (3.909, 3.901, 3.895, 3.901)
    assert sample.temperatures_c == (22.4, 22.3, 21.7)
    assert sample.bms[:4] == (1.0, True, True, ())
    assert {request[:3] for request in jbd.written} == {b"\xdd\xa5\x03", b"\xdd\xa5\x04"}
    assert not jbd.is_connected


def test_a_real_jk_gives_its_cells_probes_and_logs_no_password(radio, data_dir, caplog):
    status, expected = real(data_dir, "jk_pb")[0]
    # Its description is made up: a real one holds its owner's passwords.
    about = (b"\x55\xaa\xeb\x90\x03".ljust(30, b"\0") + b"15.38\0\0\0hunter2").ljust(299, b"\0")
    ready = b"\xaa\x55\x90\xeb\xc8\x01\x01" + bytes(12) + b"\x44"
    radio.advertise("jk", "House")
    radio.replies = {
        b"\xaa\x55\x90\xeb\x97": about + bytes([sum(about) % 256]) + ready,
        b"\xaa\x55\x90\xeb\x96": status,
    }
    caplog.set_level(logging.DEBUG)
    with running(link("House", current_a={"sign": -1})) as samples:
        sample = wait_for(lambda: samples)[0]
    assert (-sample.current_a, sample.voltage_v) == (31.881, 53.224)
    assert list(sample.cell_voltages_v) == expected["cell_v"]
    assert set(expected["temperature_c"]) <= set(sample.temperatures_c)
    assert expected["mosfet_temperature_c"] not in sample.temperatures_c
    assert sample.bms.soc == 0.25
    assert "hunter2" not in caplog.text


def test_a_real_frame_of_zero_volts_is_no_sample(jbd, data_dir):
    (basic, _), (cells, _) = real(data_dir, "jbd")[3:5]
    jbd.replies = {b"\xdd\xa5\x03": basic, b"\xdd\xa5\x04": cells}
    with running(polled := link()) as samples:
        wait_for(lambda: polled.counters["invalid_readings"] > 1)
    assert not samples


def test_a_bms_that_goes_out_of_range_is_a_gap(jbd, caplog):
    with running(link(stale_after_s=0.5)) as samples:
        wait_for(lambda: samples)
        replies, jbd.replies = jbd.replies, {}
        wait_for(lambda: "no answer" in caplog.text)
        count, jbd.replies = len(samples), replies
        assert wait_for(lambda: samples[count:])[0].after_gap


def test_a_refused_password_is_named_and_not_shown(jbd, caplog, monkeypatch):
    monkeypatch.setenv("BMSD_BLUETOOTH_PASSWORD", "424242")
    jbd.replies[b"\xff\xaa\x15"] = b"\xff\xaa\x15\x01\x01\x17"
    caplog.set_level(logging.DEBUG)
    with running(link()) as samples:
        wait_for(lambda: "refused the password" in caplog.text)
    assert (samples, "424242" in caplog.text) == ([], False)


@pytest.mark.parametrize(
    ("device", "cause"),
    [
        ("absent", f"BMSes in range: {ADDRESS} 'JBD-SP04S034' (Jiabaida smart BMS)"),
        ("Lamp", "several have this name"),
        ("02:00:00:00:00:01", "not recognised as a BMS"),
    ],
)
def test_a_device_that_cannot_be_chosen_says_why(jbd, caplog, device, cause):
    for number in (1, 2):
        jbd.advertise(None, "Lamp", f"02:00:00:00:00:0{number}")
    with running(link(device)):
        wait_for(lambda: cause in caplog.text)
    assert not jbd.written


@pytest.mark.parametrize(("kind", "remedy"), [("jikon", "did you mean 'jikong'"), ("dummy", "")])
def test_an_unknown_kind_is_refused(radio, kind, remedy):
    with pytest.raises(UserError, match=f"unknown kind .*{remedy}"):
        link(kind=kind)

"""The real daemon between made-up BMSes, a broker and an slcan adapter on a pseudo-terminal."""

import asyncio
import os
import re
import struct
import threading
import time
import tomllib
import tty
from contextlib import suppress
from pathlib import Path

import can
import pytest

from bmsd.daemon.config import parse_config
from bmsd.errors import UserError
from bmsd_drivers.inverter.can_link import PylontechSettings
from tests.drivers.bms.made_up import MadeUpBus, MadeUpPack
from tests.drivers.inverter.test_frames import READINGS, STATUS
from tests.support import ROOT, Daemon, Subscriber, run_bmsd, wait_for

BATTERY = 'battery = { cell = "lfp", capacity_ah = 100, series = 16 }'
LIMITS = "max_charge_a = 60\nmax_discharge_a = 100\n"


class Adapter:
    """The inverter's end of an slcan link."""

    def __init__(self):
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.port = os.ttyname(self._far)
        self._text = ""

    def frames(self, frame_id):
        with suppress(BlockingIOError):
            self._text += os.read(self._near, 65_536).decode()
        return [bytes.fromhex(data) for data in re.findall(rf"t{frame_id:X}\d(\w*)\r", self._text)]

    def limits(self):
        """The last charge voltage, charge current and discharge current."""
        sent = self.frames(0x351)
        return sent and tuple(value / 10 for value in struct.unpack("<Hhh", sent[-1][:6]))

    def close(self):
        os.close(self._near)
        os.close(self._far)


@pytest.fixture
def adapter():
    adapter = Adapter()
    yield adapter
    adapter.close()


def pack(name, port="/dev/ttyUSB0", address=1, battery=BATTERY, keys=""):
    source = f'driver = "pace", port = "{port}", address = {address}{keys}'
    return f'[[pack]]\nname = "{name}"\n{battery}\nsource = {{ {source} }}\n'


def test_two_pace_packs_steer_an_inverter_as_one_bank(tmp_path, broker, adapter):
    packs = [MadeUpPack("pace", address, cells_v=(3.3,) * 16, is_on=False) for address in (1, 2)]
    pace = ", poll_s = 0.5, stale_after_s = 5, baud = 9600"
    with MadeUpBus(tmp_path, *packs) as bus, Subscriber(broker.port) as mqtt:
        config = f"""name = "house"
            {pack("upper", bus.port, 1, keys=pace)}{pack("lower", bus.port, 2, keys=pace)}
            [inverter]
            protocol = "pylontech"
            interface = "slcan"
            channel = "{adapter.port}"
            options.sleep_after_open = 0
            {LIMITS}
            [mqtt]
            port = {broker.port}
            commands = true
        """

        def state(name="house"):
            return (mqtt.documents(f"bmsd/{name}/state") or [{}])[-1]

        with Daemon(tmp_path, config) as daemon:
            daemon.wait_for_log("watches 'lower'")
            time.sleep(1.5)
            assert not adapter.limits()
            for made_up in packs:
                made_up.is_on = True
            wait_for(lambda: (adapter.limits() or (0, 0, 0))[2] == 100, 60)
            wait_for(lambda: state().get("inverter", {}).get("connected"))
            assert state()["current_a"] == pytest.approx(2 * state("upper")["current_a"]) == -24.6
            assert [each["name"] for each in state()["packs"]] == ["upper", "lower"]
            assert adapter.frames(0x35E)[-1] == b"PYLON   "
            device = mqtt.documents("homeassistant/device/bmsd_lower/config")[-1]["device"]
            assert device["via_device"] == "bmsd_house"

            mqtt.publish("bmsd/house/command/full_charge", "ON")
            assert wait_for(lambda: mqtt.documents("bmsd/house/reply"))[0]["saved"]
            packs[1].allows_discharge, packs[1].current_a = False, 0.0
            wait_for(lambda: adapter.limits()[2] == 50)
            assert daemon.stop() == 0
        assert adapter.limits() == (52.8, 0, 50)
        for name in ("house", "upper", "lower"):
            wait_for(lambda: mqtt.texts(f"bmsd/{name}/availability")[-1] == "offline")  # noqa: B023

        with Daemon(tmp_path, config) as daemon:
            daemon.wait_for_log("a full charge is due (command)")
            wait_for(lambda: adapter.limits()[1] > 0)
            bus.unplug()
            wait_for(lambda: state()["inverter"]["phase"] == "blind", 60)
            count = len(adapter.frames(0x351))
            wait_for(lambda: len(adapter.frames(0x351)) > count + 1)
            assert adapter.limits() == (pytest.approx(52.9, abs=0.2), 0, 50)


def test_a_simulated_battery_reaches_no_gx_and_needs_no_python_can(tmp_path, broker):
    config = f"""{BATTERY}
        source.driver = "simulator"
        [inverter]
        protocol = "dbus-mqtt-battery"
        {LIMITS}
        [mqtt]
        port = {broker.port}
    """
    environment = {"PYTHONPROFILEIMPORTTIME": "1"}
    with Subscriber(broker.port) as mqtt, Daemon(tmp_path, config, environment) as daemon:
        [first, *_] = wait_for(lambda: mqtt.documents("bmsd/battery/venus/trial"), 60)
        assert first["Info"]["MaxDischargeCurrent"] == 100
        assert daemon.stop() == 0
        wait_for(lambda: not mqtt.documents("bmsd/battery/venus/trial")[-1]["Io"]["AllowToCharge"])
        assert not mqtt.texts("bmsd/battery/venus")
        modules = re.findall(r"\| +([\w.]+)$", daemon.log, re.MULTILINE)
        assert "bmsd.daemon.assembly" in modules
        assert "can" not in modules


def test_a_bus_that_hangs_or_is_missing_delays_nothing_and_is_tried_again(monkeypatch):
    is_plugged, is_moving, real_bus = threading.Event(), threading.Event(), can.Bus

    def open_bus(*arguments, **options):
        if not is_plugged.is_set():
            raise can.CanInitializationError("no such device")
        bus = real_bus(*arguments, **options)
        send = bus.send
        bus.send = lambda *frame, **timeout: is_moving.wait() and send(*frame, **timeout)
        return bus

    async def drive(inverter):
        link = PylontechSettings(interface="virtual", channel="hangs").create("house")
        task = asyncio.create_task(link.run())
        await asyncio.to_thread(wait_for, lambda: link.counters["inverter_errors"])
        is_plugged.set()
        for current_a in range(1, 101):
            link.send(STATUS._replace(charge_current_a=current_a), READINGS)
            await asyncio.sleep(0.015)
        assert not link.connected
        is_moving.set()
        heard_a = []
        while 100 not in heard_a:
            frame = await asyncio.to_thread(inverter.recv, 30)
            if frame.arbitration_id == 0x351:
                heard_a.append(struct.unpack("<h", frame.data[2:4])[0] / 10)
        assert len(heard_a) <= 2
        inverter.send(can.Message(arbitration_id=0x305, is_extended_id=False, data=bytes(8)))
        link.send(STATUS, READINGS)
        await asyncio.to_thread(wait_for, lambda: link.counters["inverter_replies"])
        assert link.connected
        await link.close()
        task.cancel()

    monkeypatch.setattr(can, "Bus", open_bus)
    with real_bus("hangs", "virtual") as inverter:
        asyncio.run(drive(inverter))


def test_replay_shows_what_would_have_been_sent(tmp_path):
    rows = [f"{10 * n},5,52.8,{20 if n < 5 else -3}" for n in range(400)]
    log = tmp_path / "frost.csv"
    log.write_text("\n".join(["time_s,current_a,voltage_v,temperature_c", *rows]))
    flags = [
        "--cell",
        "lfp",
        "--capacity-ah",
        "280",
        "--series",
        "16",
        "--filter",
        "coulomb",
        "--out",
        "-",
        "--inverter",
    ]
    result = run_bmsd("replay", log, *flags, ROOT / "config/inverter.toml")
    lines = result.stdout.splitlines()
    assert lines[0].endswith(",inverter_discharge_current_a,inverter_discharge_current_cause")
    assert lines[1].endswith(",bulk,55.2,absorption,100.0,user,120.0,user")
    assert lines[-1].endswith(",cold,0.0,cold,120.0,user")
    assert re.search(r"charge stopped: +1\.1 h cold", result.stderr)


LONE = f'{BATTERY}\nsource = {{ driver = "jbd", port = "/dev/ttyUSB0" }}\n'
INVERTER = f'[inverter]\nprotocol = "sma"\n{LIMITS}'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONE + INVERTER.replace("sma", "pylon"), "did you mean 'pylontech'"),
        (LONE + "[inverter]\n" + LIMITS, "protocol: missing; add one of"),
        (LONE + INVERTER + "max_charge = 3", "max_charge: unknown key; did you mean"),
        (LONE + INVERTER + "absorption_cell_v = 55.2", "is of one cell"),
        (LONE + INVERTER + "float_cell_v = 3.5", "at most absorption's 3.45"),
        (LONE + INVERTER + "soc_target = 80", "soc_target: should be less than or equal to 1"),
        (LONE + INVERTER + "full_charge_from_grid = true", "cannot ask for a charge"),
        (LONE.replace("= 16", "= 96") + INVERTER, "up to 327 V"),
        (BATTERY + '\nsource.driver = "simulator"\n' + INVERTER, "must not steer a real inverter"),
        ((ROOT / "config/can-pylontech.toml").read_text() + INVERTER, "a bus of its own"),
        (LONE + pack("a"), r"\[battery\] cannot go with \[\[pack\]\]"),
        (pack("a").replace("[[pack]]", "[pack]"), r"write \[\[pack\]\]"),
        (pack("a") + pack("A", address=2), "'a' is used twice"),
        (pack("battery"), "'battery' is used twice"),
        (pack("a") + pack("b"), "a and b: two sources on one port have the address 1"),
        (pack("a") + pack("b", address=2, keys=", bod = 1"), r"\[\[pack\]\] 2: \[source\] bod"),
        (pack("a") + pack("b", address=2, battery=BATTERY.replace("16", "15")), "same series"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_a_mistake_in_the_configuration_is_named(text, message):
    with pytest.raises(UserError, match=rf"^bmsd\.toml: .*{message}"):
        parse_config(tomllib.loads(text), Path("bmsd.toml"))

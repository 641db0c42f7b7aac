"""The decoders, on real frames and on made-up ones."""

import functools
import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bmsd.driver import find_source
from bmsd.sample import BmsView
from bmsd_drivers.bms.dialect import LONGEST_FRAME_BYTES, Unusable
from tests.drivers.bms.made_up import DRIVERS, PASSWORD, MadeUpPack, modbus

FILES = {"jk": "jk_uart", "jk-pb": "jk_pb", "seplos": "seplos_v2"}
each_driver = pytest.mark.parametrize("driver", DRIVERS)
quick = settings(max_examples=25)


@functools.cache
def dialect(driver):
    return find_source(driver).dialect


def frames(driver, data):
    return [frame for frame, _ in dialect(driver).framing.split(data)[0]]


def read(driver, *replies):
    bodies = {}
    for frame in frames(driver, b"".join(replies)):
        fitting = [command.code for command in dialect(driver).commands if command.fits(frame.body)]
        [code] = fitting if frame.command is None else [frame.command]
        bodies.setdefault(code, []).append(frame.body)
    return dialect(driver).read(bodies)


def all_replies(pack):
    return [pack.reply(command) for command in pack.commands]


@pytest.fixture
def real(data_dir):
    def entries(driver):
        found = json.loads((data_dir / f"devices/{FILES.get(driver, driver)}.json").read_text())
        for entry in found:
            entry["reply"] = bytes.fromhex(entry["reply_hex"])
            # Captured over Bluetooth, where no acknowledgement follows.
            if len(entry["reply"]) == 300 and driver == "jk-pb":
                entry["reply"] += modbus(b"\x01\x10\x16\x20\x00\x01")
        return found

    return entries


@pytest.mark.parametrize(
    ("driver", "numbers", "probes"),
    [
        *[("jk", [number], slice(2)) for number in range(3)],
        *[("jk-pb", [number], slice(2)) for number in range(3)],
        *[("jbd", numbers, slice(3)) for numbers in ([0, 1], [2], [5])],
        *[("daly", numbers, slice(1)) for numbers in (range(7), [7])],
        *[("seplos", numbers, slice(4)) for numbers in ([0, 2], [1])],
        *[("pace", numbers, slice(4)) for numbers in ([0, 1], [2], [3])],
        *[("pylontech", [number], slice(1, 5)) for number in range(2)],
    ],
)
def test_real_frames_give_the_published_values(real, driver, numbers, probes):
    entries = [real(driver)[number] for number in numbers]
    expect = {key: value for entry in entries for key, value in entry["expect"].items()}
    expect = expect.get("packs", [expect])[0]
    reading = read(driver, *(entry["reply"] for entry in entries))
    assert reading.current_a == pytest.approx(expect["current_a_charge_positive"])
    assert reading.voltage_v == pytest.approx(expect["pack_v"])
    assert reading.cell_voltages_v == pytest.approx(expect.get("cell_v", []))
    # The file lists two of a PB board's four probes.
    temperatures_c = reading.temperatures_c[: 2 if driver == "jk-pb" else None]
    assert temperatures_c == pytest.approx(expect.get("temperature_c", [])[probes])
    if (percent := expect["bms_soc_percent"]) is None:
        percent = 100 * expect["remaining_ah"] / expect["capacity_ah"]
    assert reading.bms.soc == pytest.approx(percent / 100, abs=0.004)
    assert reading.bms.allows_charge == expect.get("charge_mosfet_on")
    assert reading.bms.allows_discharge == expect.get("discharge_mosfet_on")
    assert reading.bms.alarms == ()


def test_a_real_pylontech_gives_its_limits(real):
    entries = real("pylontech")
    view = read("pylontech", entries[0]["reply"], entries[2]["reply"]).bms
    assert view == BmsView(0.67, True, True, (), 28.4, 55.5, 55.5)


def test_a_real_frame_of_zero_volts_is_no_reading_and_a_real_refusal_is_one(real):
    with pytest.raises(Unusable, match="0 V"):
        read("jbd", real("jbd")[3]["reply"], real("jbd")[4]["reply"])
    assert [frame.is_refusal for frame in frames("seplos", real("seplos")[3]["reply"])] == [True]


@pytest.mark.parametrize("driver", sorted(set(DRIVERS) - {"jk-pb"}))
def test_the_requests_are_those_of_real_captures(real, driver):
    captured = {bytes.fromhex(entry["request_hex"]) for entry in real(driver)}
    factory = dialect(driver).addresses[0]
    # The Pylontech captures ask for all packs at once, but for the limits.
    command = dialect(driver).commands[0 if driver == "pylontech" else -1]
    assert dialect(driver).request(factory, command.code) in captured
    assert all(frames(driver, request)[0].is_request for request in captured)


def test_the_request_to_a_jk_pb_has_the_documented_crc():
    assert dialect("jk-pb").request(1, 0x20).hex(" ") == "01 10 16 20 00 01 02 00 00 d6 f1"


@pytest.mark.parametrize("sender", ["seplos", "pace", "pylontech"])
def test_the_dialects_of_text_are_not_taken_for_each_other(real, sender):
    for driver in {"seplos", "pace", "pylontech"} - {sender}:
        with pytest.raises(Unusable, match="another protocol"):
            read(driver, real(sender)[0]["reply"])


@pytest.mark.parametrize(("more", "current_a"), [(b"", -12.3), (b"\x64", -12.3), (b"\x80", -123)])
def test_a_jbd_may_count_in_tenths_of_an_ampere(more, current_a):
    [basic] = frames("jbd", MadeUpPack("jbd").reply(3))
    assert dialect("jbd").read({3: [basic.body + more]}).current_a == current_a


def test_a_daly_may_number_its_frames_from_0_but_may_not_lose_one():
    pack = MadeUpPack("daly", cells_v=(3.1, 3.2, 3.3, 3.4))
    bodies = {c: [frame.body for frame in frames("daly", pack.reply(c))] for c in pack.commands}
    from_zero = [bytes([body[0] - 1]) + body[1:] for body in bodies[0x95]]
    for cells, expected in (from_zero, [*pack.cells_v]), (bodies[0x95][1:], []):
        assert dialect("daly").read(bodies | {0x95: cells}).cell_voltages_v == expected


def test_a_jk_with_the_older_current_is_refused_and_no_frame_shows_its_password():
    [frame] = frames("jk", MadeUpPack("jk").reply(6))
    assert PASSWORD in frame.body
    assert PASSWORD.decode() not in repr(frame)
    with pytest.raises(Unusable, match="older encoding"):
        dialect("jk").read({6: [frame.body[:-1] + b"\0"]})


@each_driver
@quick
@given(
    current=st.integers(-3000, 3000),
    cells_mv=st.lists(st.integers(2000, 3900), min_size=4, max_size=16),
    probes_c=st.tuples(st.integers(-30, 70), st.integers(-30, 70)),
    percent=st.integers(0, 100),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
)
def test_any_state_of_a_pack_is_read_back(driver, current, cells_mv, probes_c, percent, flags):
    pack = MadeUpPack(driver, None, None, current / 10, [mv / 1000 for mv in cells_mv], probes_c)
    pack.soc = percent / 100
    pack.allows_charge, pack.allows_discharge, pack.cell_is_high = flags
    reading = read(driver, *all_replies(pack))
    assert reading.current_a == pytest.approx(pack.current_a)
    assert reading.voltage_v == pytest.approx(pack.voltage_v, abs=0.051)
    assert reading.cell_voltages_v == pack.cells_v
    assert set(reading.temperatures_c) == set(probes_c)
    alarm = "high_voltage" if driver == "pylontech" else "cell_high_voltage"
    assert reading.bms[:4] == (pytest.approx(pack.soc), *flags[:2], (alarm,) * flags[2])


@each_driver
@quick
@given(junk=st.binary(max_size=60), cut=st.integers(0, 12), size=st.integers(1, 200))
def test_a_reply_is_found_behind_junk_and_a_cut_frame_however_it_is_split(driver, junk, cut, size):
    reply = all_replies(MadeUpPack(driver))[-1]
    data, rest, found = junk + reply[:cut] + reply, b"", []
    for at in range(0, len(data), size):
        more, _, rest = dialect(driver).framing.split(rest + data[at : at + size])
        found += [frame for frame, _ in more]
    assert found == frames(driver, reply) != []


@each_driver
def test_no_flipped_bit_gives_other_readings(driver):
    reply = all_replies(MadeUpPack(driver))[-1]
    sound = [frame.body for frame in frames(driver, reply)]
    for at in range(len(reply)):
        damaged = reply[:at] + bytes([reply[at] ^ 1 << at % 8]) + reply[at + 1 :]
        assert [frame.body for frame in frames(driver, damaged)] in ([], sound)


@each_driver
@quick
@given(
    changes=st.lists(st.tuples(st.integers(0, 299), st.integers(0, 255)), max_size=30),
    data=st.data(),
)
def test_no_body_behind_a_right_checksum_crashes_the_decoder(driver, changes, data):
    pack, bodies = MadeUpPack(driver), {}
    for command in pack.commands:
        body = bytearray(frames(driver, pack.reply(command))[0].body)
        for at, value in changes:
            body[at % len(body)] = value
        # A Daly's framing fixes the length.
        size = 8 if driver == "daly" else data.draw(st.none() | st.integers(0, len(body)))
        bodies[command] = [bytes(body[:size])]
    for command in dialect(driver).commands:
        command.fits(bodies[command.code][0])
    try:
        reading = dialect(driver).read(bodies)
    except Unusable:
        return
    assert math.isfinite(reading.current_a)
    assert reading.voltage_v > 0
    assert reading.bms.soc is None or 0 <= reading.bms.soc <= 1


@each_driver
def test_endless_junk_is_not_kept(driver):
    start = all_replies(MadeUpPack(driver))[-1][:3]
    assert len(dialect(driver).framing.split(start * 3000)[2]) <= LONGEST_FRAME_BYTES

"""The decoder of delimited and JSON lines."""

import math
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.errors import UserError
from bmsd_drivers.serial.lines import MAX_LINE_BYTES, LineDecoder
from tests.drivers.source_rigs import readings, settings, source, steps_s

STAMPED = ["time_ms", "current_a", "voltage_v"]


def decoder(at_start=True, **keys):
    decoder = LineDecoder(settings("serial", port="unused", **keys))
    decoder.restart(at_start)
    return decoder


def decode(data, **keys):
    return decoder(**keys).feed(data, 100.0)


def stamped(stamps, arrivals_s):
    lines = decoder(fields=STAMPED)
    pairs = zip(stamps, arrivals_s, strict=True)
    return [lines.feed(b"%d,1,3.7\n" % stamp, arrival_s)[0] for stamp, arrival_s in pairs]


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        (b"-1.5,3.7,25\n", {}),
        (b"-1.5,3.7,25\r\n", {}),
        (b"-1.5,3.7,25\r", {}),
        (b" -1.50, +3.7e0 , 25,\n", {}),
        (b"-1,5;3,7;25\n", {"delimiter": ";"}),
        (b"-1.5\t3.7\t25\n", {"delimiter": "\t"}),
        (b"  -1.5   3.7\t25\n", {"delimiter": " "}),
        (b"$B,25,3.7,-1.5\n", {"fields": ["skip", "temperature_c", "voltage_v", "current_a"]}),
        (b"-1.5,3.7,25*2A\n", {"checksum": True}),
        (b'{"voltage_v": 3.7, "current_a": -1.5, "temperature_c": "25", "x": []}\n', {}),
        (
            b'{"i": -1.5, "pack": {"v": [3.7]}, "temperature_c": 25}\n',
            {"json_keys": {"current_a": "i", "voltage_v": "pack.v.0"}},
        ),
    ],
)
def test_every_form_of_line_gives_the_same_sample(line, keys):
    assert readings(decode(line, **keys)) == [(-1.5, 3.7, 25.0)]


@pytest.mark.parametrize(
    "junk",
    [
        b"ets Jun  8 2016 00:22:57",
        b"current_a,voltage_v,temperature_c",
        b"\xff\x00\xfe",
        b"1,2,3,4",
        b"3.7,25",
        b"nan,3.7,25",
        b"1,inf,25",
        b"1_0,3.7,25",
        b"1,3.7,25*00",
        b'{"current_a": true, "voltage_v": 3.7}',
        pytest.param(b'{"a":' + b"[" * 4000, id="deep"),
        pytest.param(b"0" * 100_000 + b"1,3.7,25", id="long"),
    ],
)
def test_junk_is_counted_and_does_not_harm_its_neighbours(junk):
    lines = decoder()
    data = b"1,3.7,25\n" + junk + b"\n2,3.7,25\n"
    samples = [s for at in range(0, len(data), 999) for s in lines.feed(data[at : at + 999], 1.0)]
    assert [sample.current_a for sample in samples] == [1, 2]
    assert lines.counters["garbled"] == 1


def test_a_line_that_was_under_way_when_the_port_opened_is_dropped():
    assert readings(decode(b"2.5,3.7,25\n12.5,3.7,25\n", at_start=False)) == [(12.5, 3.7, 25)]


def test_a_required_checksum_refuses_lines_without_one():
    assert decode(b"-1.5,3.7,25\n", checksum=True) == []


def test_a_board_with_no_temperature_sensor_needs_no_setting():
    assert readings(decode(b"1,3.7\n2,3.8\n")) == [(1, 3.7, None), (2, 3.8, None)]


@pytest.mark.parametrize("reading", [b"nan", b"", b"-127"])
def test_one_failed_temperature_sensor_withdraws_the_temperature_but_not_the_sample(reading):
    fields = ["current_a", "voltage_v", "temperature_c", "temperature2_c"]
    assert readings(decode(b"1,3.7,%s,20\n" % reading, fields=fields)) == [(1, 3.7, None)]


def test_cells_come_in_their_numbers_order_and_temperatures_singly_and_as_a_mean():
    fields = ["cell10_v", "cell9_v", "current_a", "voltage_v", "temperature_c", "temperature2_c"]
    [sample] = decode(b"3.1,3.2,1,6.3,20,30,12\n", fields=[*fields, "supply_v"])
    assert sample[3:7] == (25, (3.2, 3.1), (20, 30), 12)


def test_counts_are_calibrated_by_offset_gain_and_sign():
    calibration = {"current_a": {"offset": 512, "gain": 0.05, "sign": -1}}
    assert decode(b"532,3.7,25\n", calibration=calibration)[0].current_a == pytest.approx(-1.0)


@pytest.mark.parametrize("to", ["ground", "supply"])
@pytest.mark.parametrize("true_c", [-20, 25, 70])
def test_a_thermistor_follows_its_beta(to, true_c):
    ohm = 10_000 * math.exp(3950 * (1 / (true_c + 273.15) - 1 / 298.15))
    count = 4095 * (ohm if to == "ground" else 4700) / (ohm + 4700)
    ntc = {"beta_k": 3950, "fixed_ohm": 4700, "full_scale": 4095, "to": to}
    data = b"0,3.7,%f\n0,3.7,0\n0,3.7,4095\n" % count
    samples = decode(data, calibration={"temperature_c": {"ntc": ntc}})
    assert [s.temperature_c for s in samples] == [pytest.approx(true_c, abs=1e-3), None, None]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fields": ["current_a", "voltag_v"]}, "did you mean 'voltage_v'"),
        ({"fields": ["current_a"]}, "must include"),
        ({"fields": ["time_s", *STAMPED]}, "two time stamps"),
        ({"calibration": {"curent_a": {}}}, "did you mean 'current_a'"),
        ({"calibration": {"current_a": {"ntc": {"beta_k": 3950}}}}, "only a temperature"),
        ({"fields": [*STAMPED, "cell1_v", "cell2_v"]}, "2 cell voltages"),
    ],
)
def test_a_layout_that_cannot_work_is_refused(keys, message):
    with pytest.raises(UserError, match=message):
        source("serial", port="unused", **keys)


def test_a_backlog_is_spread_over_the_time_in_which_it_built_up():
    lines = decoder()
    samples = [lines.feed(b"1,3.7,25\n", tick / 10)[0] for tick in range(5)]
    samples += lines.feed(b"1,3.7,25\n" * 20, 2.4)
    assert steps_s(samples) == pytest.approx([0.1] * 24)


@pytest.mark.parametrize("span", [2**16, 2**32])
def test_device_stamps_set_the_steps_through_jitter_and_a_wrap(span):
    samples = stamped([span - 150, span - 50, 50, 150], [5.0, 5.17, 5.18, 5.3])
    assert steps_s(samples) == pytest.approx([0.1] * 3)
    assert not any(sample.after_gap for sample in samples)


def test_a_restarted_device_is_one_gap():
    samples = stamped([900_000, 900_100, 20, 120], [5.0, 5.1, 7.1, 7.2])
    assert steps_s(samples) == pytest.approx([0.1, 2.0, 0.1])
    assert [sample.after_gap for sample in samples] == [False, False, True, False]


@pytest.mark.parametrize("stamp_step", [0, 1, 1_000_000])
def test_frozen_stamps_and_stamps_in_the_wrong_unit_are_not_believed(stamp_step):
    samples = stamped([stamp_step * tick for tick in range(100)], range(100))
    assert samples[-1].time_s == pytest.approx(99, abs=12)
    assert samples[-1].after_gap or samples[-2].after_gap or samples[-3].after_gap


def test_a_fast_device_read_in_large_batches_is_believed():
    samples = stamped(range(10_000), [tick // 500 / 2 for tick in range(10_000)])
    assert steps_s(samples) == pytest.approx([0.001] * 9999)


_PIECES = st.sampled_from(
    [b"\n", b"\r", b",", b"*", b"{", b"}", b"1e308", b"-", b"3.7", b"nan", b"9" * 3000]
)
_FIELDS = st.sampled_from([b"0", b"7", b"-1e308", b"1e308", b"1e-320", b"4294967295", b""])
_LINES = st.lists(_FIELDS, min_size=2, max_size=3).map(lambda parts: b",".join(parts) + b"\n")
_CHUNKS = st.lists(st.binary(max_size=30) | _PIECES | _LINES, max_size=60)


@given(_CHUNKS, st.sampled_from([{}, {"fields": STAMPED}, {"checksum": True}]))
def test_no_bytes_crash_the_decoder_grow_it_or_make_an_unsound_sample(chunks, keys):
    lines, samples = decoder(**keys), []
    empty_bytes = len(pickle.dumps(lines))
    for tick, chunk in enumerate([*chunks, b"x" * 20_000]):
        samples += lines.feed(chunk, tick / 10)
        assert len(pickle.dumps(lines)) < empty_bytes + MAX_LINE_BYTES + 1000
    assert all(math.isfinite(value) for sample in samples for value in sample[:3])
    assert all(step_s > 0 for step_s in steps_s(samples))


@given(_CHUNKS)
def test_how_the_bytes_are_split_into_reads_does_not_matter(chunks):
    lines = decoder()
    piecewise = [sample for chunk in chunks for sample in lines.feed(chunk, 1.0)]
    assert readings(piecewise) == readings(decode(b"".join(chunks)))

"""Counting from values that are sent one by one, on change or at a steady pace."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.errors import UserError
from bmsd.pipeline.gaps import GapDetector
from tests.drivers.mqtt.playing import play
from tests.drivers.source_rigs import settings, steps_s

KEYS = {"current_a": "i", "voltage_v": "v"}


def counted_as(samples):
    """As the pipeline counts: nothing across a gap, whether marked or only long."""
    gaps = GapDetector()
    pairs = zip(samples[1:], steps_s(samples), strict=True)
    return sum(s.current_a * dt_s for s, dt_s in pairs if not (gaps.is_gap(dt_s) or s.after_gap))


def sinking_voltage(from_s, to_s, step_s=2):
    return [(at_s, "v", 52 - at_s / 1e4) for at_s in range(from_s, to_s, step_s)]


@pytest.mark.parametrize("on_s", [25, 140, 1800])
def test_a_load_that_is_sent_only_when_it_is_switched_counts_for_as_long_as_it_ran(on_s):
    messages = [(0, "v", 53), (0, "i", 0), (3, "i", -60), *sinking_voltage(3, 3 + on_s)]
    samples = play([*messages, (3 + on_s, "v", 53), (3 + on_s, "i", 0)], **KEYS)
    assert counted_as(samples) == pytest.approx(-60 * on_s, abs=0.2)
    assert max(steps_s(samples)) <= 3
    assert all((sample.voltage_v < 52.5) == (sample.current_a < 0) for sample in samples)


@given(st.lists(st.tuples(st.floats(0.002, 149), st.integers(-90, 90)), min_size=2, max_size=30))
def test_the_count_is_the_integral_of_any_staircase(stairs):
    starts_s = [0, *itertools.accumulate(length_s for length_s, _ in stairs)]
    messages = []
    for number, (at_s, (_, current_a)) in enumerate(zip(starts_s, stairs, strict=False)):
        messages += [(at_s, "v", 50 + number / 100), (at_s, "i", current_a)]
    samples = play(messages, **KEYS)
    exact_as = sum(length_s * current_a for length_s, current_a in stairs[:-1])
    assert counted_as(samples) == pytest.approx(exact_as, abs=0.2 * len(stairs))
    assert min(steps_s(samples)) > 0


def test_a_sender_that_repeats_an_unchanged_value_every_ten_seconds_is_counted_too():
    currents = [(0, 0), (10, 0), (20, 0), (23, -36), (33, -36), (43, -36), (44, 0), (54, 0)]
    messages = [m for at_s, value in currents for m in [(at_s, "v", 52), (at_s, "i", value)]]
    assert counted_as(play(messages, **KEYS)) == pytest.approx(-36 * 21, abs=0.1)


@pytest.mark.parametrize(
    "currents",
    [[-50] * 20, [-50 - n / 100 for n in range(20)]],
    ids=["it repeated itself", "it kept a steady pace"],
)
def test_a_periodic_current_that_stops_is_not_counted_on_for_the_voltages_sake(currents):
    messages = [(0, "v", 52), *((n, "i", value) for n, value in enumerate(currents))]
    samples = play([*messages, *sinking_voltage(20, 3000), (3000, "i", -50)], **KEYS)
    assert -50 * 171 < counted_as(samples) < -50 * 18
    assert samples[-1].after_gap


def test_a_frozen_battery_is_not_run_down_because_its_temperature_still_changes():
    warming = [(at_s, "t", 20 + at_s / 1000) for at_s in range(10, 7200, 10)]
    samples = play([(0, "v", 52), (0, "i", -50), *warming], temperature_c="t", **KEYS)
    assert counted_as(samples) / 3600 == pytest.approx(-10, abs=0.2)


def test_silence_of_every_topic_is_a_gap_and_ends_the_cells():
    cells = {"cell_voltages_v": ["c1", "c2"]}
    messages = [(0, "c1", 3.2), (0, "c2", 3.3), (0, "v", 6.5), (0, "i", -50), (200, "v", 6.4)]
    before, after = play(messages, series=2, **KEYS, **cells)
    assert (before.cell_voltages_v, before.after_gap) == ((3.2, 3.3), False)
    assert (after.cell_voltages_v, after.after_gap) == ((), True)


def test_the_charge_that_flows_while_the_voltage_is_away_is_carried_into_the_next_sample():
    messages = [(0, "v", 52), (0, "i", -10), (5, "v", "unavailable"), (10, "i", -30), (20, "v", 51)]
    samples = play(messages, **KEYS)
    assert counted_as(samples) == pytest.approx(-10 * 10 - 30 * 10, abs=0.1)
    assert [round(sample.time_s) for sample in samples] == [0, 5, 20]


def test_a_charger_gets_one_sample_for_each_current_and_none_from_a_held_one():
    messages = [(0, "v", 13), (0, "i", 1), (1, "v", 13.1), (1, "i", 2), *sinking_voltage(2, 20, 1)]
    samples = play(messages, for_charger=True, stale_after_s=3, **KEYS)
    assert [(sample.time_s, sample.current_a) for sample in samples] == [(0, 1), (1, 2)]


@pytest.mark.parametrize(
    ("keys", "values", "current_a"),
    [
        ({"power_w": "a"}, [-1000], -20),
        ({"power_w": {"topic": "a", "gain": 1000, "sign": -1}}, [1.5], -30),
        ({"charge_current_a": "a", "discharge_current_a": "b"}, [12, 0], 12),
        ({"charge_current_a": "a", "discharge_current_a": "b"}, [0, 7], -7),
        ({"charge_current_a": "a", "discharge_current_a": "b"}, [0, -7], -7),
        ({"charge_power_w": "a", "discharge_power_w": "b"}, [100, 600], -10),
    ],
)
def test_the_current_can_come_as_power_or_in_two_parts(keys, values, current_a):
    messages = [(0, "v", 50), *((0.01, *pair) for pair in zip("ab", values, strict=False))]
    [sample] = play(messages, voltage_v="v", **keys)
    assert sample.current_a == current_a


def test_power_at_no_voltage_makes_no_sample():
    assert play([(0, "v", 0), (0, "p", 100)], voltage_v="v", power_w="p") == []


@pytest.mark.parametrize("keys", [[], ["current_a", "power_w"], ["charge_current_a"]])
def test_exactly_one_way_to_the_current_is_needed(keys):
    with pytest.raises(UserError, match="give current_a, or power_w, or charge_current_a with"):
        settings("mqtt", voltage_v="v", **dict.fromkeys(keys, "x"))

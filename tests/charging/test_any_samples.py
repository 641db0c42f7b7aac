"""What must hold for any sequence of samples and commands."""

import json
import math

from hypothesis import given, settings
from hypothesis import strategies as st

from bmsd.sample import Sample
from tests.charging.rig import CURRENT_A, estimate, supervisor

WILD = st.floats() | st.sampled_from([math.nan, math.inf, -math.inf, 1e300])
CHANGES = st.one_of(
    st.fixed_dictionaries({key: values})
    for key, values in [
        ("current_a", st.floats(-35, 4)),
        ("current_a", WILD),
        ("voltage_v", st.floats(1.5, 4.4)),
        ("voltage_v", WILD),
        ("temperature_c", st.floats(-10, 70)),
        ("temperature_c", st.none() | WILD),
        ("temperatures_c", st.tuples(st.floats(-10, 70), WILD)),
        ("cell_voltages_v", st.lists(st.floats(1.5, 4.4) | WILD, max_size=2).map(tuple)),
        ("supply_v", st.sampled_from([0.0, -1.0, 3.0]) | st.floats(0, 30) | WILD),
        ("time_s", WILD),
        ("after_gap", st.booleans()),
    ]
)
ESTIMATES = st.just(estimate()) | st.sampled_from(
    [None, estimate(math.nan), estimate(0.5, math.inf), estimate(was_reset=True), estimate(1.0)]
)
ACTIONS = st.sampled_from([None] * 4 + ["clear_faults", "stale", "output_failed", "restart"])
EPISODES = st.lists(
    st.tuples(CHANGES, ESTIMATES, st.integers(1, 50), ACTIONS, st.integers(0, 40)), max_size=6
)


def is_safe(sample):
    """The limits of one NMC cell, written down apart from the table."""
    temperatures_c = (sample.temperature_c, *sample.temperatures_c)
    return (
        -29 <= sample.current_a <= 1.5 * CURRENT_A
        and all(2 <= volts <= 4.2151 for volts in (sample.voltage_v, *sample.cell_voltages_v))
        and all(value is not None and 0 <= value <= 45 for value in temperatures_c)
    )


@settings(max_examples=300)
@given(EPISODES, st.sampled_from([0.01, 0.1, 1.0]))
def test_no_samples_give_a_duty_while_a_trip_stands_or_a_limit_is_passed(episodes, period_s):
    guard, index = supervisor(), 0

    def feed(count, changes, belief):
        nonlocal index
        for _ in range(count):
            index += 1
            current_a = 3 * guard.control.charger.duty + 0.001 * (index % 3)
            healthy = Sample(index * period_s, current_a, 3.7, 25.0)
            sample = healthy._replace(**changes)
            control = guard.step(sample, belief)
            assert 0 <= control.charger.duty <= 0.95
            assert 0 <= control.charger.setpoint_a <= CURRENT_A
            if control.faults or not is_safe(sample):
                assert control.charger.duty == 0

    feed(math.ceil(0.7 / period_s) + 3, {}, estimate())
    assert guard.control.charger.duty > 0
    for changes, belief, count, action, healthy_count in episodes:
        feed(count, changes, belief)
        latched = {*guard.save()["latched"]}
        if action == "restart":
            saved, guard = json.dumps(guard.save(), allow_nan=False), supervisor()
            guard.restore(json.loads(saved))
        elif action:
            getattr(guard, action)()
        assert not (guard.control.faults and guard.control.charger.duty)
        feed(healthy_count, {}, estimate())
        assert action == "clear_faults" or latched <= {*guard.control.faults}

"""Which samples are taken for those of a stall."""

from random import Random

import pytest

from bmsd.charging.lateness import Lateness


def late_times_s(times_s, arrive):
    lateness = Lateness()
    return [time_s for time_s in times_s if lateness.is_late(time_s, arrive(time_s))]


def tenths(seconds):
    return [index / 10 for index in range(10 * seconds)]


def test_a_backlog_is_late_to_its_end_and_the_samples_after_it_are_not():
    late_s = late_times_s(tenths(40), lambda time_s: 1000 + (25 if 10 < time_s < 25 else time_s))
    assert (late_s[0], len(late_s)) == (10.1, pytest.approx(148, abs=1))


@pytest.mark.parametrize("period_s", [0.1, 1.0])
@pytest.mark.parametrize("pace", [0.01, 0.99, 1.04, 3.0])
def test_a_jittery_clock_of_any_pace_is_soon_trusted(pace, period_s):
    random = Random(0)
    times_s = [index * period_s for index in range(2000)]
    late_s = late_times_s(times_s, lambda time_s: pace * time_s + random.uniform(0, 0.08))
    assert max(late_s, default=0) < 10


def test_a_clock_that_was_set_is_trusted_again():
    late_s = late_times_s(tenths(40), lambda time_s: time_s + 60 * (time_s > 10))
    assert 0 < len(late_s) < 35


@pytest.mark.parametrize(
    ("steps_s", "late"),
    [
        ([0.1] * 5 + [1.05, 0.1, 1.05], [6, 8]),
        ([0.7] * 5 + [1.05], [6]),
        ([0.1] * 5 + [4.0, 0.1, 1.3], [6, 8]),
        ([1.0, 1.1, 0.9, 1.3], []),
        ([1.0, 0.01] * 5, []),
    ],
)
def test_a_silence_that_disarms_the_board_is_seen_with_no_host_clock(steps_s, late):
    lateness = Lateness()
    verdicts = [lateness.is_late(sum(steps_s[:at]), None) for at in range(len(steps_s) + 1)]
    assert [at for at, is_late in enumerate(verdicts) if is_late] == late

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.estimate import Estimate
from bmsd.publish.history.series import COLUMNS, POINTS, SPANS_S, SavedSpan, Series
from bmsd.sample import BmsView, Sample

DAY_S = 86400
START = 20_000 * DAY_S


def add(series, time, dt_s, soc=0.5, current_a=0.0, bms=None, follows_silence=False):
    sample = Sample(time, current_a, 13.0, bms=bms)
    series.add(time, sample, Estimate(soc, 0.01, True, 13.0, soc, 0.01), dt_s, follows_silence)


def column(series, span, name, now):
    return [row and row[COLUMNS.index(name)] for row in series.table(span, START, now)]


def reloaded(series):
    saved = series.save().items()
    return Series({k: SavedSpan.model_validate_json(span.model_dump_json()) for k, span in saved})


def test_it_reaches_back_a_year_in_a_bounded_number_of_rows():
    series = Series({})
    for step in range(4 * 700):
        add(series, now := START + step * DAY_S / 4, DAY_S / 4, soc=0.2 * (1 + step % 4))
    assert max(len(span.rows) for span in series.save().values()) == POINTS
    year = column(series, "365d", "time_s", now)
    assert len(year) == 365
    assert set(column(series, "365d", "soc_min", now)) == {0.2}
    assert set(column(series, "365d", "soc_max", now)) == {0.8}
    assert set(column(series, "365d", "soc", now)) == {0.5}


def test_means_are_weighted_by_time_and_carry_on_after_a_restart():
    series = Series({})
    add(series, START + 30, 30, current_a=10.0)
    series = reloaded(series)
    add(series, START + 40, 10, current_a=2.0, bms=BmsView(0.7), follows_silence=True)
    assert column(series, "24h", "current_a", START + 40) == [8.0]
    assert column(series, "24h", "bms_soc", START + 40) == [0.7]


def test_a_silence_breaks_only_the_plots_that_are_fine_enough_to_show_it():
    series = Series({})
    for time_s in (0, 100, 200, 260, 400):
        add(series, START + time_s, 1, follows_silence=time_s == 260)
    assert column(series, "10min", "time_s", START + 400) == [0, 100, 200, None, 260, 400]
    assert None not in column(series, "24h", "time_s", START + 400)


@pytest.mark.parametrize("wrong_time", [1000.0, START + 20_000 * DAY_S])
def test_a_boot_with_a_wrong_clock_loses_nothing(wrong_time):
    series = Series({})
    for time in (START, START + DAY_S, wrong_time, START + 2 * DAY_S):
        add(series, time, 1)
    assert column(series, "7d", "time_s", START + 2 * DAY_S) == [0, DAY_S, 2 * DAY_S]


@given(st.lists(st.floats(-3 * DAY_S, 3 * DAY_S), min_size=1, max_size=30))
def test_whatever_the_clock_does_the_rows_are_in_order_and_within_the_span(offsets_s):
    series = Series({})
    for offset_s in offsets_s:
        add(series, START + offset_s, 1)
    for span, span_s in SPANS_S.items():
        times = column(reloaded(series), span, "time_s", START + offsets_s[-1])
        assert times == sorted(times)
        assert all(-1.01 <= offsets_s[-1] - time <= span_s + 0.01 for time in times)

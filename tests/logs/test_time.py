from datetime import datetime, timedelta

import numpy as np
import pytest

from bmsd.errors import UserError
from bmsd.logs.reader import open_logs
from bmsd.pipeline.gaps import GapDetector


def stamped(*stamps, heading="time_s"):
    return f"{heading},current_a,voltage_v\n" + "".join(f"{stamp},-1.0,3.712\n" for stamp in stamps)


def history(**entities):
    rows = [
        f"sensor.shed_{name},{state},2024-03-15T10:{second // 60:02}:{second % 60:02}.000Z\n"
        for name, changes in entities.items()
        for second, state in changes.items()
    ]
    return "entity_id,state,last_changed\n" + "".join(rows)


def charge_as(log):
    return float(np.sum(log.current_a[1:] * np.diff(log.time_s) * ~log.after_gap[1:]))


def test_a_gap_is_marked_and_noted(read):
    log = read(stamped(0, 1, 2, 602, 603))
    assert log.after_gap.tolist() == [False, False, False, True, False]
    assert log.notes == ["gaps, across which no charge is counted: 1 (line 5)"]


def test_a_slower_pace_is_a_gap_only_until_it_is_established():
    steps_s = [1, 1, 60, 1, 600, 600, 600, 600, 8000]
    gaps = list(map(GapDetector().is_gap, steps_s))
    assert gaps == [False] * 4 + [True, True, False, False, True]


def test_repeated_stamps_keep_their_rows_and_their_charge(read):
    log = read(stamped(0, 0, 1, 1, 2, 2, 3))
    assert log.time_s.tolist() == [0, 0.5, 1, 1.5, 2, 2.5, 3]


@pytest.mark.parametrize("wrong", [0, 99999])
def test_one_wrong_stamp_makes_no_gap(read, wrong):
    log = read(stamped(10, 20, 30, wrong, 50, 60))
    assert (len(log.time_s), charge_as(log)) == (6, pytest.approx(-50))
    assert "wrong time stamps, replaced from their neighbours: 1 (line 5)" in log.notes


def test_a_logger_that_restarts_leaves_a_gap_and_a_step_clock_does_not(read):
    stamps = [10, 20, 30, 40, 10, 20, 30]
    assert np.flatnonzero(read(stamped(*stamps)).after_gap).tolist() == [4]
    assert charge_as(read(stamped(*stamps, heading="Step Time (s)"))) == -60


def test_the_end_of_summer_time_is_no_gap(read):
    clock = ["02:57", "02:58", "02:59", "02:00", "02:01", "02:02"]
    log = read(stamped(*(f"2024-10-27 {time}:00" for time in clock), heading="date"))
    assert charge_as(log) == -300


def test_day_and_month_are_told_apart_by_midnight_or_by_the_user(read):
    for stamps in (
        ["01/02/2024 23:59:50", "02/02/2024 00:00:00"],
        ["02/01/24 23:59:50", "02/02/24 0:00:00"],
    ):
        assert read(stamped(*stamps, heading="date")).time_s.tolist() == [0, 10]
    days_apart = stamped("01/02/2024 10:00:00", "01/05/2024 10:00:00", heading="date")
    with pytest.raises(UserError, match=r"line 3: cannot tell the day .* --date-order mdy"):
        read(days_apart)
    assert read(days_apart, date_order="mdy").time_s[1] == 3 * 86400


@pytest.mark.parametrize("tail", ["20,-1.0,3.7", "20,-1.0,3", "20,-1", "2"])
def test_a_cut_off_last_line_is_skipped_with_a_note(read, tail):
    log = read(stamped(*range(20)) + tail)
    assert len(log.time_s) == 20
    assert log.notes == ["the last line (22) is cut off, and was skipped"]


def test_unreadable_rows_are_counted_with_their_lines(read):
    log = read(stamped(0, "nan", 2, "", 4, "#REF!", 6))
    assert log.time_s.tolist() == [0, 2, 4, 6]
    assert log.notes[0].endswith("3 (lines 3, 5, 7)")


@pytest.mark.parametrize(("second_from", "gaps"), [(3, []), (0, [3]), (900, [3])])
def test_a_further_file_follows_a_gap_unless_it_carries_on(tmp_path, second_from, gaps):
    (tmp_path / "a").write_text(stamped(0, 1, 2))
    (tmp_path / "b").write_text(stamped(second_from, second_from + 1))
    samples = list(open_logs([tmp_path / "a", tmp_path / "b"]))
    assert [index for index, sample in enumerate(samples) if sample.after_gap] == gaps
    assert np.all(np.diff([sample.time_s for sample in samples]) > 0)


def test_a_history_s_values_hold_until_they_change(read):
    log = read(
        history(
            current={0: -2.0, 600: 1.0, 900: 0.0},
            voltage={0: 13.1, 200: 13.0, 600: 13.4},
            temperature={0: 18.5},
            state_of_charge={0: 80},
        )
    )
    assert charge_as(log) == pytest.approx(-2 * 600 + 300)
    assert np.interp([100, 400, 800], log.time_s, log.voltage_v).tolist() == [13.1, 13.0, 13.4]
    assert set(log.temperature_c) == {18.5}


def test_no_charge_is_counted_while_an_entity_is_unavailable(read):
    current = {0: -2.0, 20: "unavailable", 50: -2.0, 60: -1.0, 70: 0.0}
    log = read(history(current=current, voltage={0: 13.1}))
    assert charge_as(log) == pytest.approx(-2 * 20 - 10)


def test_an_influxdb_export_is_a_history(read):
    readings = [("current", 0, -2), ("current", 30, 0), ("voltage", 0, 13.1)]
    rows = [f",,0,2024-03-15T10:00:{at:02}Z,{value},{name}\n" for name, at, value in readings]
    assert charge_as(read(",result,table,_time,_value,_field\n" + "".join(rows))) == -60


def test_a_history_of_two_batteries_asks_which(read):
    text = history(a_current={0: 1, 9: 1}, b_current={0: 2, 9: 2}, voltage={0: 13.1})
    with pytest.raises(UserError, match=r"shed_a_current.*shed_b_current.*--current-column"):
        read(text)
    assert charge_as(read(text, current_column="sensor.shed_b_current")) == 18


@pytest.mark.parametrize(("step", "step_s"), [(2 / 1440, 120), (1 / 24, 3600), (0.01, 0.01)])
def test_a_spreadsheet_s_days_are_told_from_seconds_by_their_step(read, step, step_s):
    rows = "".join(f"{45800 + row * step},1,3.7\n" for row in range(20))
    assert np.diff(read("Time,I,V\n" + rows).time_s) == pytest.approx(step_s, rel=1e-4)


@pytest.mark.parametrize("form", ["%Y%m%d%H%M%S", "%Y%m%d%H%M", "%y%m%d%H%M%S", "%m%d%H%M%S"])
def test_packed_digits_run_on_into_the_next_month(read, form):
    dates = [datetime(2025, 1, 31, 23, 40) + timedelta(minutes=row) for row in range(40)]
    log = read(stamped(*(int(date.strftime(form)) for date in dates), heading="time"))
    assert np.diff(log.time_s) == pytest.approx(60)
    assert log.start == (None if form.startswith("%m") else dates[0])

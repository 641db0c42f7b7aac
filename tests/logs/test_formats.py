"""One simulated pulse test, written the way that many loggers write."""

import bz2
import gzip
import io
import lzma
import sys
from datetime import datetime, timedelta

import numpy as np
import pyarrow.parquet
import pytest
from openpyxl import Workbook
from scipy.io import savemat

from bmsd.errors import UserError
from bmsd.logs.reader import open_log

TIME_S = 10 * np.arange(60)
CURRENT_A = np.where(TIME_S % 60 < 30, -2.5, 1.25)
VOLTAGE_V = (3.9 + 0.03 * CURRENT_A - TIME_S / 1e4).round(4)
START = datetime(2024, 3, 15, 23, 55)


def fields(t, i, v):
    return {
        **{"t": t, "ms": t * 1000, "min": t / 60, "h": t / 3600, "unix": 1_700_000_000 + t},
        **{"hms": timedelta(seconds=t), "lap": timedelta(seconds=t % 30), "step": t // 30},
        **{"date": START + timedelta(seconds=t), "serial": 45366.5 + t / 86400},
        **{"i": i, "ma": round(i * 1000), "out": -i, "size": abs(i), "state": "CD"[i < 0]},
        **{"chg": max(i, 0), "dis": max(-i, 0), "scaled": f"{i} A" if i < 0 else f"{i * 1000} mA"},
        **{"v": v, "mv": v * 1000, "half": v / 2, "w": i * v},
    }


ROWS = list(map(fields, TIME_S.tolist(), CURRENT_A.tolist(), VOLTAGE_V.tolist()))


def table(header, row):
    return "\n".join([header, *(row.format(**values) for values in ROWS), ""])


def assert_is_the_pulse_test(log):
    assert log.time_s - log.time_s[0] == pytest.approx(TIME_S, abs=2e-3)
    assert log.current_a == pytest.approx(CURRENT_A)
    assert log.voltage_v == pytest.approx(VOLTAGE_V)
    assert log.temperature_c == pytest.approx(25)
    assert not log.after_gap.any()


PLAIN = table("time_s,current_a,voltage_v,temperature_c", "{t},{i},{v},25")
LOGGERS = {
    "unsigned current": (
        "Date of Test:\t03/15/2024\nRec#\tTest (Min)\tStep (Min)\tAmps\tVolts\tState\tTemp 1",
        "1\t{min}\t0\t{size}\t{v}\t{state}\t25",
    ),
    "days and a step clock": (
        "StepTime\tTestTime\tCurrent [A]\tVoltage [V]\tTemp [K]",
        " 0d {lap}.00\t 0d {hms}.00\t{i}\t{v}\t298.15",
    ),
    "stacked headers": (
        "Cycle Index,Chg. Cap.(Ah)\n,Step Index,Step Time,End Time,Current(A),Voltage(V)\n"
        ",,Time,Total Time,Current(A),Voltage(V),T1\n1,2.1\n,1,0:00:30,0:00:30,0.5,3.1",
        ",,{lap},{hms},{i},{v},25",
    ),
    "chinese": ("时间,总时间,电流(mA),电压(V),温度(℃)", "{lap},{hms},{ma},{v},25"),
    "empty impedance columns": (
        "time/s\tcontrol/V\tEwe/V\t<I>/mA\tfreq/Hz\tRe(Z)/Ohm\tTemperature/°C\t",
        "{t:E}\t0\t{v:E}\t{ma:E}\t0\t0\t25",
    ),
    "symbols": ("~Time[h]\tt-Step[h]\tU[V]\tI[A]\tT1[°C]", "{h}\t0\t{v}\t{i}\t25"),
    "other temperatures": (
        "Run Time (h),Current (A),Potential (V),Temperature (°F),Circuit Temperature (°C)",
        "{h},{i},{v},77,38",
    ),
    "an empty cell temperature": (
        "Test_Time (s),Current (A),Voltage (V),Environment_Temperature (C),Cell_Temperature (C)",
        "{t},{i},{v},25,",
    ),
    "a dead sensor": ("time,current,voltage,temp1,temp2,temp3", "{t},{i},{v},24,-127,26"),
    "devices above quantities": (
        "timestamp,Solar Charger [0],Battery Monitor [2],Battery Monitor [2],Battery Monitor [2]\n"
        "Europe/Oslo,Current,Voltage,Current,Temperature\n,A,V,A,C",
        "{date},0.3,{v},{i},25",
    ),
    "units in the cells": ('sep=,\n"Time","voltage","current",temp', "{date},{v} V,{scaled},25 °C"),
    "unix nanoseconds": ("name,time,current,voltage,temp", "shed,{unix}000000000,{i},{v},25"),
    "spreadsheet days": ("Date,Amps,Volts,Temp", "{serial},{i},{v},25"),
    "unnamed dates": (",current,voltage,temp", "{date}+01:00,{i},{v},25"),
    "american dates": ("Date,I,V,T", '"{date:%b %d, %Y %I:%M:%S %p}",{i},{v},25'),
    "the date command": ("when,I,V,T", "{date:%a %b %d %H:%M:%S UTC %Y},{i},{v},25"),
    "date and time apart": ("Datum;Zeit;Strom;Spannung;Temp", "{date:%d.%m.%Y;%X};{i};{v};25"),
    "time of day past midnight": ("Time,I,V,T", "{date:%X},{i},{v},25"),
    "serial monitor": (
        "23:54:58.000 -> Booting\n23:54:59.500 -> millis,current_mA,busvoltage,shuntvoltage,temp",
        "{date:%X}.000 -> {ms},{ma},{v},0.1,25",
    ),
    "comment header": ("# time_s current_a voltage_v temperature_c", "{t:e} {i:e} {v:e} 25"),
    "influxdb pivot": (
        "#datatype,string,long,dateTime:RFC3339,double,double,double\n,result,table,_time,I,V,T",
        ",,0,{date:%Y-%m-%dT%XZ},{i},{v},25",
    ),
    "thousands": ("time\tI (mA)\tU (mV)\tT", "{t}\t{ma:,}\t{mv:,.1f}\t25"),
    "json lines": ("", '{{"time": "{date}", "pack": {{"current": {i}, "voltage": {v}}}, "T": 25}}'),
    "two current columns": (
        "time,battery voltage,discharge current,charge current,temp",
        "{date},{v},{dis},{chg},25",
    ),
    "power": ("time,PV power (W),battery voltage,battery power (W),temp", "{t},9,{v},{w},25"),
    "cell voltages": ("time,current,Cell 1,Cell 2,MaxCell,temp", "{t},{i},{half},{half},2,25"),
    "positive discharges": ("Time [s],Current [A],Voltage [mV],T", "{t},{out},{mv},25"),
    "units in words": ("uptimeMillis,batteryMilliAmps,batteryMilliVolts,T", "{ms},{ma},{mv},25"),
    "a unit before the name": ("time,mA battery,voltage,T", "{t},{ma},{v},25"),
    "series with labels": (
        'Time,current {host: pi},"bank_volts{job=""bms"",id=""1""}",T',
        "{date},{i} A,{v},25",
    ),
    "packed time": ("time,I,V,T", "{date:%m%d%H%M%S},{i},{v},25"),
    "packed time of day": ("time,I,V,T", "{date:%H%M%S},{i},{v},25"),
    "hottest and coldest": ("time,I,V,maxTemp,minTemp", "{t},{i},{v},26,24"),
    "battery data format": (
        "Test Time / s,Voltage / V,Current / A,Unix Time / s,Ambient Temperature / degC",
        "{t},{v},{i},{unix},25",
    ),
}


@pytest.mark.parametrize("logger", LOGGERS)
def test_columns_and_units_are_recognised(read, logger):
    assert_is_the_pulse_test(read(table(*LOGGERS[logger])))


DEGREES = PLAIN.replace("temperature_c", "Temperature (°C)")
SAVED = {
    **{name: DEGREES.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{name: DEGREES.encode(name) for name in ("cp1252", "gbk", "cp949", "cp932")},
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted": table('"time_s","current_a","voltage_v","T"', '"{t}", "{i}", "{v}", "25"'),
    "each line quoted": table('"time_s,current_a,voltage_v,""T"""', '"{t},{i},{v},25"'),
    "title and empty rows": "Shed, March\nNominal voltage,3.7\nCells,1\nLimits,2.5,4.2\n\n"
    + PLAIN.replace("\n", "\n,,,\n"),
    "no last line end": PLAIN.strip(),
    "nul bytes of a power cut": PLAIN + "\0" * 300,
    "header repeated": PLAIN.replace("\n300,", f"\n{PLAIN.split()[0]}\n300,"),
    "newest first": "\n".join([PLAIN.split()[0], *PLAIN.split()[:0:-1]]),
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
}


@pytest.mark.parametrize("way", SAVED)
def test_the_way_a_file_was_saved_changes_nothing(read, way):
    assert_is_the_pulse_test(read(SAVED[way]))


def test_a_workbook_s_sheets_are_joined_and_its_dates_read(read):
    book, file = Workbook(), io.BytesIO()
    book.active.append(["Operator", "none"])
    for rows in (ROWS[:40], ROWS[40:]):
        sheet = book.create_sheet()
        sheet.append(["Date_Time", "Current(A)", "Voltage(V)"])
        for row in rows:
            sheet.append([row["date"], row["i"], row["v"]])
    book.save(file)
    log = read(file.getvalue())
    assert (log.time_s, log.current_a) == (pytest.approx(TIME_S), pytest.approx(CURRENT_A))
    assert log.start == START
    assert not log.after_gap.any()
    assert len(read(file.getvalue(), sheet="Sheet2").time_s) == 20


def test_matlab_variables_need_no_struct(read):
    file = io.BytesIO()
    savemat(file, {"t": TIME_S, "I": CURRENT_A, "V": VOLTAGE_V, "T": 25 + 0 * TIME_S, "n": 1})
    assert_is_the_pulse_test(read(file.getvalue()))


def test_a_matlab_log_beats_longer_vectors_beside_it(read):
    file = io.BytesIO()
    log = {"time": TIME_S, "Current": CURRENT_A, "VT": VOLTAGE_V, "T": 25 + 0 * TIME_S}
    savemat(file, {"time": np.arange(999), "data": log | {"ocv": np.arange(500)}})
    assert_is_the_pulse_test(read(file.getvalue()))


def parquet(**columns):
    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), file, row_group_size=25)
    return file.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_parquet_columns_may_be_dates_structs_text_or_lists(read, pack):
    content = parquet(
        __index_level_0__=pyarrow.array([row["date"] for row in ROWS], pyarrow.timestamp("ns")),
        battery=[{"current": row["i"], "voltage": row["v"]} for row in ROWS],
        temperature=pyarrow.array(["25", None] * 30).dictionary_encode(),
        alarms=[[1, 2]] * 60,
    )
    log = read(pack(content))
    assert_is_the_pulse_test(log)
    assert log.start == START


def test_parquet_without_its_extra_says_how_to_add_it(read, monkeypatch):
    content = parquet(time=[0])
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(UserError, match=r"extra `parquet`.*install.*pyarrow"):
        read(content)


@pytest.mark.parametrize("bulk_rows", [3, 16])
def test_a_charger_s_taper_is_no_sign_of_a_reversed_current(read, bulk_rows):
    bulk = [(30, 14.2 - 0.05 * row) for row in range(bulk_rows, 0, -1)]
    absorption = [(20 * 0.95**row, 14.2) for row in range(20)]
    rows = [f"{120 * row},{i},{v}\n" for row, (i, v) in enumerate(bulk + absorption)]
    assert read("Time,Current (A),Voltage (V)\n" + "".join(rows)).current_a.min() > 0


def test_columns_without_a_header_are_given_by_number(read):
    numbers = {"time": "2", "current": "1", "voltage": "3", "temperature": "4"}
    options = {f"{role}_column": number for role, number in numbers.items()}
    assert_is_the_pulse_test(read(table("", "{i},{t},{v},25"), **options))


def test_cell_voltages_and_sensors_reach_the_samples(tmp_path):
    path = tmp_path / "bms.csv"
    path.write_text("time,current,voltage,cell2,cell1,cell3,t1,t2\n0,1,6.5,3.3,3.2,0,20,22\n")
    (sample,) = open_log(path)
    assert sample[3:6] == (21, (3.2, 3.3), (20, 22))


@pytest.mark.parametrize(
    ("header", "row", "message", "option"),
    [
        ("time,current,voltage (mV),T", "{t},{ma},{mv},25", "A", {"current_unit": "mA"}),
        ("time,I,V,temp", "{t},{i},{v},77", "77 is hot", {"temperature_unit": "F"}),
        ("time,I,V,T", "{ms},{i},{v},25", "s or ms", {"time_unit": "ms"}),
        ("time,I,V,T", "{date:%M:%S},{i},{v},25", "minutes and seconds", {"time_unit": "min"}),
        ("time,I,V,T", "{h},{i},{v},25", "minutes or hours", {"time_unit": "h"}),
        ("time,I,I,V,T", "{t},0,{i},{v},25", "columns 2, 3", {"current_column": "3"}),
        ("time,Load Current,V,T", "{t},{i},{v},25", "no current", {"current_column": "2"}),
        (
            "time_s,current_a,voltage_v,T",
            "{t},{out},{v},25",
            "moves against the current",
            {"positive_current": "discharge"},
        ),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, header, row, message, option):
    (name,) = option
    with pytest.raises(UserError, match=f"{message}.*--{name.replace('_', '-')}"):
        read(table(header, row))
    assert_is_the_pulse_test(read(table(header, row), **option))


@pytest.mark.parametrize("heading", ["current_x10", "current_10mA", "current_cA", "I (0.1A)"])
def test_a_register_s_raw_steps_are_not_taken_for_amperes(read, heading):
    with pytest.raises(UserError, match="unit that is not known"):
        read(table(f"time,{heading},V", "{t},{i},{v}"))


def test_a_comma_that_could_mark_thousands_is_not_guessed(read):
    text = "time\tI (A)\tU (V)\n0\t1,250\t3,912\n1\t1,250\t3,913\n"
    with pytest.raises(UserError, match=r"3,913.*--decimal comma"):
        read(text)
    assert read(text, decimal="comma").voltage_v.tolist() == [3.912, 3.913]


def test_a_point_between_thousands_is_not_taken_for_decimals(read):
    text = "time;I (mA);U (mV)\n0;950;3.912\n1;1.250;3.923\n"
    with pytest.raises(UserError, match="--decimal comma"):
        read(text)
    assert read(text, decimal="comma").current_a.tolist() == [0.95, 1.25]


def test_what_was_assumed_is_noted_and_a_plain_log_needs_no_note(read):
    notes = "\n".join(read(table("time,current,voltage", "{t},{out},{mv}"), current_unit="A").notes)
    assert "time in s (--time-unit), voltage in mV (--voltage-unit)" in notes
    assert "positive current discharges here, and was reversed" in notes
    assert read(PLAIN).notes == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time_s,current_a,voltage_v\n", "no rows of data"),
        ('[\n {\n  "time": 1\n }\n]', "one object on each line"),
        ("1,2,3\n4,5,6\n", "no header"),
        ("time_s,current_a\n0,1\n", "line 1: no voltage column"),
        (PLAIN + "time_s,voltage_v,current_a\n600,3.9,1\n", "line 62: a new header"),
        (PLAIN + "9" * 200_000, "line 62: longer than the limit"),
        (bytes(range(256)) * 9, "not a log"),
        (b"PAR1\x15", "damaged Parquet"),
        (b"SQLite format 3\0", "export the table as CSV"),
        (b"PK\x03\x04 damaged", "cannot read it as a workbook"),
        (b"MATLAB 5.0".ljust(126) + b"IM damaged", "damaged MATLAB"),
        (gzip.compress(b"\n" * 3_000_000, 1), "empty"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, content, message):
    with pytest.raises(UserError, match=message):
        read(content)

import gzip
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bmsd.errors import UserError
from bmsd.logs import reader
from bmsd.logs.columns.numerals import to_floats
from bmsd.logs.reader import open_log, read_log

HEADERS = [
    "time_s,current_a,voltage_v,temperature_c",
    "Date,Time,Amps,Volts",
    "Step Time (s);Step;I/mA;U/V;Ah",
    "entity_id,state,last_changed",
    "time,power,cell1,cell2",
    "Series,Time,Value",
    "time,current,voltage,soc",
    "Test Time,Step Time,Current,Voltage",
    "Test Time / s,Voltage / V,Current / A,bmsd Format / 1",
]
AWKWARD = [
    *["", "nan", "-inf", "1e999", "1e19", "1,5", '"', "3.7 V", "²", "\0", "1700000000", "45000.5"],
    *["current", "voltage", "507002908", "0.03", "4000"],
    *["12:30:15", "23:59", "01/02/03", "2024-03-15T10:00:00Z", "2024-03-15 10:00:01"],
    *["0001-01-01 00:00:00", "9999-12-31 23:59:59", "sensor.current", "sensor.voltage", '{"a": 1}'],
]
cells = st.sampled_from(AWKWARD) | st.integers(-5, 50).map(str) | st.floats().map(str)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("logs") / "log"


def assert_sound_or_refused(path):
    with suppress(UserError):
        log = read_log(path)
        assert np.all(np.diff(log.time_s) > 0)
        assert np.isfinite([log.time_s, log.current_a, log.voltage_v]).all()
        assert log.temperature_c is None or np.isfinite(log.temperature_c).all()


@settings(max_examples=200)
@given(st.sampled_from(HEADERS), st.lists(st.lists(cells, min_size=3, max_size=5), max_size=12))
def test_any_table_gives_a_sound_log_or_a_clear_error(path, header, rows):
    separator = ";" if ";" in header else ","
    width = header.count(separator) + 1
    path.write_text("\n".join([header, *(separator.join(row[:width]) for row in rows)]))
    assert_sound_or_refused(path)


@given(
    st.sampled_from(
        [b"", b"\xff\xfe", b"\x1f\x8b", b"BZh", b"PK\x03\x04", b'{"', HEADERS[0].encode()]
    ),
    st.binary(max_size=300),
)
def test_no_bytes_crash_the_reader(path, mark, data):
    path.write_bytes(mark + data)
    assert_sound_or_refused(path)


@given(st.lists(st.integers(0, 30) | st.integers(0, 10**6), min_size=1, max_size=40))
def test_any_clock_is_made_to_advance_and_no_row_is_lost(path, stamps):
    rows = "".join(f"{stamp},{row},3.7\n" for row, stamp in enumerate(stamps))
    path.write_text(f"time_s,current_a,voltage_v\n{rows}")
    try:
        log = read_log(path)
    except UserError as error:
        assert "hardly ever changes" in str(error)  # noqa: PT017
    else:
        assert np.all(np.diff(log.time_s) > 0)
        assert sorted(log.current_a) == list(range(len(stamps)))


@given(st.floats(-1e9, 1e9), st.sampled_from(["{!r}", "{:,.3f}", "{:+.6E}"]), st.booleans())
def test_a_number_reads_the_same_with_either_decimal_mark(value, style, comma):
    text = style.format(value)
    written = text.translate(str.maketrans(".,", ",.")) if comma else text
    assert to_floats([written, ""], "," if comma else ".", None)[0] == float(text.replace(",", ""))


def long_log(path, rows):
    lines = (f"{row // 2},{row % 7 - 3},{3.7 + row % 7 / 100:.2f}\n" for row in range(rows))
    path.write_bytes(gzip.compress(f"time_s,current_a,voltage_v\n{''.join(lines)}".encode(), 1))
    return path


def test_the_stream_gives_what_the_whole_log_holds(path):
    stream, log = open_log(long_log(path, 100_000)), read_log(path)
    streamed = np.array([sample[:3] for sample in stream]).T
    assert np.array_equal(streamed, [log.time_s, log.current_a, log.voltage_v])
    assert (stream.notes, stream.progress) == (log.notes, 1.0)


def test_a_longer_log_streams_in_the_same_memory(path):
    script = (
        "import sys; from bmsd.logs.reader import open_log\n"
        "print(sum(map(len, open_log(sys.argv[1]).blocks())), open('/proc/self/status').read())"
    )
    header, rows = gzip.decompress(long_log(path, 100_000).read_bytes()).split(b"\n", 1)
    peaks_kb = []
    for parts in (4, 30):
        path.write_bytes(header + b"\n" + parts * rows)
        status = subprocess.check_output([sys.executable, "-c", script, path])
        assert int(status.split()[0]) == parts * 100_000
        peaks_kb.append(int(status.split(b"VmHWM:")[1].split()[0]))
    # Keeping just one number a row would take 20,800 kB more.
    assert peaks_kb[1] - peaks_kb[0] < 12_000


def test_a_log_too_long_for_memory_is_refused(path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_WHOLE_ROWS", 999)
    with pytest.raises(UserError, match=r"over 999 rows.*split the file"):
        read_log(long_log(path, 1000))

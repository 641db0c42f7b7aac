import csv
import gzip
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.daemon.recorder import QUEUE_SAMPLES, Recorder, RecorderSettings
from bmsd.errors import UserError
from bmsd.logs.formats.recording import BMS_LABELS
from bmsd.logs.reader import open_log, read_log
from bmsd.sample import BmsView, Sample
from tests.support import wait_for

NOW_S = 1.7e9
CHILD = """
import itertools, pathlib, resource, sys, time
from bmsd.daemon import recorder
from bmsd.sample import Sample
writer = recorder.Recorder(recorder.RecorderSettings(max_file_mb=0.05), pathlib.Path(sys.argv[1]))
steps = itertools.count()
def add():
    writer.add(Sample(float(next(steps)), -1.0, 3.7), time.time())
    time.sleep(1e-4)
"""


def ramp(count, first=0):
    return [Sample(step / 7, step / 3, 3 + step / 1e5) for step in range(first, first + count)]


def record(folder, samples, unix_time_s=NOW_S, **settings):
    recorder = Recorder(RecorderSettings(**settings), folder)
    for sample in samples:
        recorder.add(sample, unix_time_s + sample.time_s)
    recorder.start()
    recorder.close()
    return recorder


numbers = st.floats(-1e6, 1e6)
several = st.lists(numbers, max_size=7).map(tuple)
optional = st.none() | numbers
samples = st.builds(
    Sample,
    numbers,
    numbers,
    numbers,
    optional,
    several,
    several,
    optional,
    st.booleans(),
    st.none(),
)


@given(st.lists(samples, min_size=1, max_size=6))
def test_a_recording_gives_back_every_sample_exactly(tmp_path_factory, recorded):
    record(folder := tmp_path_factory.mktemp("recording"), recorded)
    assert list(open_log(folder)) == recorded


def test_a_recording_is_battery_data_format(tmp_path):
    record(tmp_path, [Sample(time_s, -1.5, 3.7, 21.0) for time_s in (50.0, 51.0, 7.0)])
    (path,) = tmp_path.glob("*.bdf.csv.gz")
    with gzip.open(path, "rt") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["Test Time / s"]) for row in rows] == [0, 1, 1]
    labels = ("Voltage / V", "Current / A", "Unix Time / s", "Surface Temperature / degC")
    assert [float(rows[0][label]) for label in labels] == [3.7, -1.5, NOW_S + 50, 21]


def test_files_are_rotated_and_compressed_and_replay_as_one(tmp_path):
    record(tmp_path, ramp(1000), max_file_mb=0.01)
    files = list(tmp_path.iterdir())
    assert len(files) > 5
    assert all(len(gzip.decompress(path.read_bytes())) <= 10_000 for path in files)
    assert list(open_log(tmp_path)) == ramp(1000)


def test_the_cap_deletes_the_oldest_recordings_and_nothing_else(tmp_path):
    (mine := tmp_path / "mine.bdf.csv").write_text("not the recorder's")
    record(tmp_path, ramp(8000), max_total_mb=0.1)
    kept = list(open_log(tmp_path))
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 100_000
    assert 1000 < len(kept) < 8000
    assert kept == ramp(8000)[-len(kept) :]
    assert mine.read_text() == "not the recorder's"


def test_a_restart_is_a_gap_as_long_as_the_downtime(tmp_path):
    record(tmp_path, [Sample(500.0, 1, 3.7), Sample(501.0, 1, 3.7)])
    record(tmp_path, [Sample(3.0, 1, 3.7, 20.0), Sample(4.0, 1, 3.7, 21.0)], NOW_S + 528)
    log = read_log(tmp_path)
    assert log.time_s.tolist() == pytest.approx([0, 1, 31, 32])
    assert log.after_gap.tolist() == [False, False, True, False]
    assert log.temperature_c.tolist() == [20, 20, 20, 21]


def test_a_stalled_disk_drops_samples_counts_them_and_leaves_a_gap(tmp_path):
    recorder = Recorder(RecorderSettings(), tmp_path)
    for sample in ramp(QUEUE_SAMPLES + 5):
        recorder.add(sample, NOW_S)
    recorder.start()
    wait_for(lambda: any(path.stat().st_size for path in tmp_path.iterdir()))
    recorder.add(Sample(2000.0, 0.0, 3.7), NOW_S)
    recorder.close()
    assert recorder.counters["recorder_dropped"] == 5
    assert [sample.time_s for sample in open_log(tmp_path) if sample.after_gap] == [2000]


def test_a_full_disk_is_one_warning_and_recording_resumes_after_a_gap(tmp_path):
    script = """
recorder.RETRY_AFTER_S = 0.0
_, unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
writer.start()
while not any(path.stat().st_size for path in pathlib.Path(sys.argv[1]).glob("*.csv")):
    add()
resource.setrlimit(resource.RLIMIT_FSIZE, (0, unlimited))
while writer.counters["recorder_unwritten"] < 100:
    add()
resource.setrlimit(resource.RLIMIT_FSIZE, (unlimited, unlimited))
add()
writer.close()
print(next(steps), writer.counters["recorder_unwritten"])
"""
    child = subprocess.run(
        [sys.executable, "-c", CHILD + script, tmp_path], capture_output=True, text=True, check=True
    )
    added, unwritten = map(int, child.stdout.split())
    kept = list(open_log(tmp_path))
    assert child.stderr.count("cannot record") == 1
    assert len(kept) == added - unwritten
    assert sum(sample.after_gap for sample in kept) == 1


def test_after_a_kill_the_recording_replays_and_the_next_run_tidies_up(tmp_path):
    script = CHILD + "writer.start()\nwhile True: add()"
    with subprocess.Popen([sys.executable, "-c", script, tmp_path]) as child:
        try:
            wait_for(lambda: any(tmp_path.glob("00000003-*")))
        finally:
            child.kill()
    times_s = [sample.time_s for sample in open_log(tmp_path)]
    assert len(times_s) > 1000
    assert times_s == list(range(len(times_s)))
    record(tmp_path, ramp(1))
    assert {path.suffix for path in tmp_path.iterdir()} == {".gz"}
    assert len(list(open_log(tmp_path))) == len(times_s) + 1


def test_a_row_cut_anywhere_is_never_misread(tmp_path):
    record(tmp_path, ramp(4, first=1))
    (packed,) = tmp_path.iterdir()
    text = gzip.decompress(packed.read_bytes()).decode()
    packed.unlink()
    for cut in range(2, len(text.splitlines()[-1]) + 1):
        packed.with_suffix("").write_text(text[:-cut])
        assert list(open_log(tmp_path)) == ramp(3, first=1)


def test_a_second_recorder_leaves_the_folder_alone(tmp_path, caplog):
    first = Recorder(RecorderSettings(), tmp_path)
    first.add(ramp(1)[0], NOW_S)
    first.start()
    wait_for(lambda: any(tmp_path.iterdir()))
    assert record(tmp_path, ramp(3)).counters["recorder_unwritten"] == 3
    first.close()
    assert "another bmsd records there" in caplog.text
    assert list(open_log(tmp_path)) == ramp(1)


def test_a_newer_format_is_refused(tmp_path):
    path = tmp_path / "log"
    path.write_text("Test Time / s,Voltage / V,Current / A,bmsd Format / 1\n0,3.7,0,2\n")
    with pytest.raises(UserError, match=r"format 2, newer .* upgrade"):
        read_log(path)


def test_the_view_of_a_bms_has_columns_of_its_own_and_leaves_the_readings_alone(tmp_path):
    view = BmsView(0.25, False, True, ("cold", "=a,b"), 55.2, 0.0, None)
    record(tmp_path, [Sample(1.0, -2.0, 52.0, bms=view), Sample(2.0, -3.0, 51.0)])
    (path,) = tmp_path.glob("*.bdf.csv.gz")
    with gzip.open(path, "rt") as file:
        rows = [[row[label] for label in BMS_LABELS] for row in csv.DictReader(file)]
    assert rows == [["0.25", "0", "1", "cold+_a_b", "55.2", "0.0", ""], [""] * 7]
    assert [sample[:3] for sample in open_log(tmp_path)] == [(1, -2, 52), (2, -3, 51)]

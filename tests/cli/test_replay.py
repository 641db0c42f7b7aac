import csv
import io
import os
import re
import subprocess

import numpy as np
import pytest

from bmsd.cli.outputs import check_outputs
from bmsd.daemon.config import BatterySettings, EstimatorSettings
from bmsd.pipeline.step import Pipeline
from bmsd.replay.csv_text import csv_header
from bmsd.replay.doubts import doubt
from bmsd.replay.rows import RowMaker
from bmsd.sample import Sample
from bmsd.sample_block import SampleBlock
from tests.daemon.rigs import simulate
from tests.support import BMSD, Subscriber, free_port, run_bmsd, wait_for

CELL = ("--cell", "panasonic-18650pf")


@pytest.fixture
def log(tmp_path):
    """Five simulated minutes at 2 Hz, from an SOC of 0.8."""
    samples, _ = simulate(0.8, np.tile([0.0] * 20 + [-4.0] * 40, 10), dt_s=0.5)
    path = tmp_path / "simulated.csv"
    rows = "".join(f"{s.time_s},{s.current_a},{s.voltage_v:.4f}\n" for s in samples)
    path.write_text("time_s,current_a,voltage_v\n" + rows)
    return path


def test_standard_output_carries_the_csv_alone_and_the_score_is_that_of_its_rows(log):
    result = run_bmsd("replay", log, *CELL, "--soc0", 0.2, "--reference-soc0", 0.7, "--out", "-")
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    assert len(rows) == 600
    assert result.stdout.startswith("time_s,current_a,voltage_v,temperature_c,soc,soc_sigma")
    spent = 4.0 * 200 / 3600 / 2.9
    assert float(rows[-1]["soc_reference"]) == pytest.approx(0.7 - spent)
    # The reference is ten points wrong, and the estimate does not follow it.
    miss = abs(float(rows[-1]["soc"]) - (0.8 - spent))
    assert miss < min(0.02, 2 * float(rows[-1]["soc_sigma"]))
    error = np.mean([abs(float(row["soc"]) - float(row["soc_reference"])) for row in rows[1:]])
    printed = re.search(r"Mean absolute error: +([\d.]+)", result.stderr)
    assert float(printed[1]) == pytest.approx(100 * error, abs=0.006)


def test_it_writes_a_file_and_a_plot_and_publishes_each_second(log, tmp_path, broker):
    out, plot = tmp_path / "out.csv", tmp_path / "plot.png"
    with Subscriber(broker.port) as heard:
        flags = ("--out", out, "--plot", plot, "--mqtt", f"127.0.0.1:{broker.port}")
        result = run_bmsd("replay", log, *CELL, *flags, "--temperature-c", 21)
        assert "Final SOC" in result.stdout
        wait_for(lambda: heard.texts("bmsd/replay/availability") == ["online", "offline"])
        states = heard.documents("bmsd/replay/state")
    last = list(csv.DictReader(out.read_text().splitlines()))[-1]
    assert len(states) == 301
    assert states[-1]["soc"] == pytest.approx(float(last["soc"]))
    assert float(last["temperature_c"]) == 21
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_log_that_a_glob_makes_the_output_is_kept_but_an_earlier_result_is_replaced(log):
    (other := log.with_name("other.csv")).write_bytes(log.read_bytes())
    refused = run_bmsd("replay", *CELL, "--out", other, log)
    assert (refused.returncode, other.read_bytes()) == (2, log.read_bytes())
    other.write_bytes(csv_header(False) + b"0,0,3.7,25,0.5,0.1,3.7\n1,0,3.7,25,0.5,0.1,3.7\n")
    check_outputs([other], [log])


def test_a_reference_that_crosses_a_gap_says_so(log):
    result = run_bmsd("replay", log, log, *CELL, "--filter", "ekf", "--reference-soc0", 0.8)
    assert "flowed in the gaps" in result.stdout


def test_dev_stdout_is_standard_output_and_is_appended_to(log):
    (rows := log.with_name("rows.txt")).write_text("kept\n")
    with rows.open("a") as file:
        subprocess.run([BMSD, "replay", log, *CELL, "--out", "/dev/stdout"], stdout=file)
    lines = rows.read_text().splitlines()
    assert (lines[0], len(lines)) == ("kept", 602)


def test_being_stopped_leaves_no_file_behind(log):
    command = [BMSD, "replay", log, *CELL, "--speed", "1", "--out", log.with_name("out.csv")]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        wait_for(lambda: any(path.stat().st_size for path in log.parent.glob("*.partial")))
        process.terminate()
        assert (process.stderr.read(), process.wait()) == (b"", 143)
    assert list(log.parent.iterdir()) == [log]


@pytest.mark.parametrize(
    ("scales", "expected"),
    [
        ((1, 1, 1), None),
        ((1, 1000, 1), "samples are impossible"),
        ((1, 1, 1.3), "--series"),
        ((1, 10, 1), "flows one way"),
        ((1 / 3600, 1, 1), "--time-unit"),
    ],
)
def test_a_log_that_does_not_suit_the_battery_is_doubted(scales, expected):
    samples, _ = simulate(1.0, np.full(340, -2.9), dt_s=10)
    battery = BatterySettings(cell=CELL[1])
    pipeline = Pipeline(battery.create(), EstimatorSettings(filter="ekf").create({}, battery))
    scaled = [Sample(*np.multiply(sample[:3], scales)) for sample in samples]
    maker = RowMaker(pipeline, None)
    maker.run(SampleBlock.of([scaled[0]._replace(current_a=0), *scaled[1:]]))
    sign = doubt(pipeline, maker.totals)
    assert expected in sign if expected else sign is None


def test_a_terminal_gets_a_progress_bar(log):
    near, far = os.openpty()
    command = [BMSD, "replay", log, *CELL, "--speed", "1000"]
    environment = {**os.environ, "TERM": "xterm"}
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=far, env=environment, check=True)
    assert b"Replaying" in os.read(near, 65536)
    os.close(near)
    os.close(far)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (("--cell", "nothing"), "nothing"),
        (("--cell", "lfp"), "capacity"),
        ((*CELL, "--filter", "best"), "unknown filter 'best'"),
        ((*CELL, "--soc0", "80"), "--soc0: .* 1, not 80"),
        ((*CELL, "--speed", "nan"), "--speed"),
        ((*CELL, "--series", "16"), "impossible for 16 cell"),
        ((*CELL, "--out", "simulated.csv"), "also an input"),
        ((*CELL, "--plot", "/proc/plot.png"), "cannot write"),
        (("--cell", "x" * 300), "name too long"),
        ((*CELL, "--plot", "plot.doc"), r"\.png"),
        ((*CELL, "--mqtt", "127.0.0.1:x"), "HOST:PORT"),
        ((*CELL, "--mqtt", "127.0.0.1:PORT"), "check that the broker runs"),
        ((*CELL, "none.csv"), "none.csv"),
    ],
)
def test_a_mistake_gives_one_line_and_exit_code_2_and_loses_nothing(log, flags, expected):
    before = log.read_bytes()
    (earlier := log.with_name("out.csv")).write_text("an earlier result")
    flags = [flag.replace("PORT", str(free_port())) for flag in flags]
    result = run_bmsd("replay", log.name, "--out", "out.csv", *flags, cwd=log.parent)
    assert result.returncode == 2
    assert re.fullmatch(f"bmsd: .*{expected}.*\n", result.stderr)
    assert (log.read_bytes(), earlier.read_text()) == (before, "an earlier result")

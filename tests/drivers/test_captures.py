"""CAN logs and raw serial captures, through the `replay` source."""

import csv
import gzip
import io
import time

import can
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.cell.battery import Battery
from bmsd.errors import UserError
from tests.drivers.source_rigs import (
    CELL,
    ivt_frame,
    readings,
    running,
    settings,
    source,
    steps_s,
    vedirect_block,
)
from tests.support import run_bmsd, wait_for

IVT_S = {"driver": "can", "preset": "ivt-s"}
SMA = {"driver": "can", "preset": "sma"}
SERIAL = {"driver": "serial"}
LEAF_TEXT = "EV_can-bus_from_62_ZE1_QCcharging.txt"


def play(path, **keys):
    reader = settings("replay", path=path, **keys).samples(Battery(CELL))
    return list(reader), reader.notes


def saved(folder, name, content):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def leaf(data_dir):
    dbc = data_dir / "formats/can/EV-can_AZE0.dbc"
    return {"driver": "can", "dbc": dbc, "current_a": "LB_Current", "voltage_v": "LB_Total_Voltage"}


def test_the_leafs_fast_charge_decodes_as_by_hand(data_dir):
    path = data_dir / "formats/can" / LEAF_TEXT
    rows = [line.split()[3:7] for line in path.read_text().splitlines() if " 1DB " in line]
    words = [bytes.fromhex("".join(row)) for row in rows]
    by_hand = [
        (
            (int.from_bytes(word[:2], signed=True) >> 5) / 2,
            (int.from_bytes(word[2:]) >> 6) / 2,
            None,
        )
        for word in words
    ]
    samples, _ = play(path, decode=leaf(data_dir), period_s=0.01)
    assert readings(samples) == [pytest.approx(row) for row in by_hand]
    assert steps_s(samples) == pytest.approx([0.01] * 1601)
    assert all(358 <= sample.voltage_v <= 393 for sample in samples)
    assert max(sample.current_a for sample in samples) == pytest.approx(33, abs=3)


def test_the_leafs_invalid_markers_are_dropped(data_dir):
    [path] = (data_dir / "formats/can").glob("*.crtd")
    samples, notes = play(path, decode=leaf(data_dir))
    # Of 4,824 frames, the first 73 mark the voltage as invalid, and one of them the current.
    assert len(samples) == 4824 - 73
    assert any("74 flagged or out-of-range" in note for note in notes)
    assert all(abs(s.current_a) < 20 and 358 <= s.voltage_v <= 393 for s in samples)
    stamps = [float(line.split()[0]) for line in path.read_text().splitlines() if " 1DB " in line]
    assert samples[-1].time_s == pytest.approx(stamps[-1] - stamps[73])


@pytest.mark.parametrize("suffix", ["log", "log.gz", "asc", "blf", "csv", "trc", "db"])
def test_every_log_that_python_can_writes_plays_the_same(tmp_path, suffix):
    path = tmp_path / f"bus.{suffix}"
    with can.Logger(path) as logger:
        for tick in range(10):
            for frame in ivt_frame(1, 3700 + tick), ivt_frame(0, -500 * tick), ivt_frame(6, 1):
                frame.timestamp, frame.channel = 1.7e9 + tick / 4, 0
                logger.on_message_received(frame)
    samples, _ = play(path, decode=IVT_S)
    assert readings(samples) == [pytest.approx((-n / 2, 3.7 + n / 1000, None)) for n in range(10)]
    assert steps_s(samples) == pytest.approx([0.25] * 9, abs=1e-3)


@pytest.mark.parametrize(
    "form",
    [
        "  can0  356   [6]  88 13 F6 FF FA 00",
        " (170000000{}.000000)  can0  356   [6]  88 13 F6 FF FA 00   '......'",
        " (2025-01-02 03:04:0{}.500000)  can0  RX - -  356   [6]  88 13 F6 FF FA 00",
        "(170000000{}.000000) can0 356#8813F6FFFA00",
        "170000000{}.0 1R11 356 88 13 f6 ff fa 00",
    ],
)
def test_each_form_of_candump_text_plays(tmp_path, form):
    path = saved(tmp_path, "bus.txt", "".join(form.format(n) + "\r\n" for n in range(3)))
    samples, notes = play(path, decode=SMA)
    assert (readings(samples), steps_s(samples), notes) == ([(-1, 50, 25)] * 3, [1, 1], [])
    with pytest.raises(UserError, match="needs its signals named"):
        play(path)


def candump(stamps_s):
    return "".join(f"({stamp_s:.6f}) can0 356#8813F6FFFA00\n" for stamp_s in stamps_s)


def test_frames_out_of_order_and_a_clock_set_back_add_no_time(tmp_path):
    path = saved(tmp_path, "bus.log", candump([100, 101, 100.8, 102, 7, 8]))
    assert play(path, decode=SMA)[0][-1].time_s == pytest.approx(3)


@pytest.mark.parametrize(
    ("name", "content", "keys", "message"),
    [
        ("a.log", candump(0.02 + -n % 7 / 1e4 for n in range(99)), {"decode": SMA}, "candump -td"),
        ("a.log", candump([1, 2]), {"decode": IVT_S}, "no frame has a valid current_a"),
        ("a.txt", "not a log\n", {"decode": SMA}, "no line is a CAN frame"),
        ("a.blf", "not a log", {"decode": SMA}, "cannot read it as a .blf"),
        ("a.txt", "1,3.7,25\n", {"decode": SERIAL}, "--period-s"),
        ("a.txt", "1;3.7;25\n", {"decode": SERIAL}, "check fields and delimiter"),
        ("a.gz", gzip.compress(b"1,3.7,25\n")[:-9], {"decode": SERIAL}, "cannot read the file"),
        ("a.txt", vedirect_block(V=1, I=1).replace(b"\r", b""), {}, "line ends as sent"),
    ],
    ids=range(8),
)
def test_a_capture_that_cannot_be_played_says_why(tmp_path, name, content, keys, message):
    with pytest.raises(UserError, match=f"{name}: .*{message}"):
        play(saved(tmp_path, name, content), **keys)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_serial_capture_plays_but_for_a_last_line_that_may_be_cut(tmp_path, encoding):
    path = saved(tmp_path, "tty.txt", "1,3.7,25\r\nboot\r\n2,3.8,26\r\n3,3.9,2".encode(encoding))
    samples, notes = play(path, decode=SERIAL, period_s=0.5)
    assert (readings(samples), steps_s(samples)) == ([(1, 3.7, 25), (2, 3.8, 26)], [0.5])
    assert [note.split()[1:3] for note in notes] == [["1", "garbled"], ["1", "last"]]


def test_vedirect_captures_are_recognised_and_joined_by_a_gap(tmp_path):
    data = vedirect_block(V=3700, I=5) * 2
    samples, _ = play([saved(tmp_path, "a", data), saved(tmp_path, "b.gz", gzip.compress(data))])
    assert [(s.time_s, s.after_gap) for s in samples] == [(0, 0), (1, 0), (2, 1), (3, 0)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("captures")


@given(
    st.sampled_from(["a.txt", "a.asc", "a.csv", "a.trc", "a.blf"]),
    st.sampled_from([SMA, SERIAL, {"driver": "vedirect"}]),
    st.lists(
        st.binary(max_size=20)
        | st.sampled_from([candump([1]).encode(), b"(1.2.3) c 356#\n", b"\x1f\x8b", b"\xff\xfe"])
    ),
)
def test_no_file_fails_in_any_way_but_a_clear_error(folder, name, decode, chunks):
    try:
        outcome = play(saved(folder, name, b"".join(chunks)), decode=decode, period_s=1)[0]
    except UserError as error:
        outcome = name in str(error)
    assert outcome


def test_the_source_plays_at_its_speed(tmp_path):
    path = saved(tmp_path, "bus.log", candump([0, 1, 2]))
    began_s = time.monotonic()
    with running(source("replay", path=path, decode=SMA, speed=5)) as samples:
        wait_for(lambda: len(samples) == 3)
        assert time.monotonic() - began_s > 0.39


def test_the_command_replays_a_can_log_with_a_live_configuration(data_dir, tmp_path):
    keys = "".join(f'{key} = "{value}"\n' for key, value in leaf(data_dir).items())
    result = run_bmsd(
        *("replay", data_dir / "formats/can" / LEAF_TEXT, "--period-s", 0.01),
        *("--decode", saved(tmp_path, "leaf.toml", f"[source]\n{keys}")),
        *("--cell", "nmc", "--capacity-ah", 176, "--series", 96, "--out", "-"),
    )
    assert result.returncode == 0, result.stderr
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    assert len(rows) == 1602
    assert 0 < float(rows[-1]["soc"]) < 1


@pytest.mark.parametrize("direction", [("Dir,", "Rx,"), ("", "")])
@pytest.mark.parametrize("encoding", ["ascii", "utf-16"])
def test_savvycan_s_csv_with_and_without_its_direction_column(tmp_path, direction, encoding):
    # 52 V, -12.5 A and 20 °C, each second; the last frame is cut off.
    rows = [
        f"{(second - 1) * 10**6},00000356,false,{direction[1]}0,6,50,14,83,FF,C8,00,\n"
        for second in range(4)
    ]
    header = f"Time Stamp,ID,Extended,{direction[0]}Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"
    path = saved(tmp_path, "bus.csv", (header + "".join(rows)[:-9]).encode(encoding))
    with pytest.raises(UserError, match="--decode"):
        play(path)
    samples, notes = play(path, decode=SMA)
    assert readings(samples) == [pytest.approx((-12.5, 52, 20))] * 3
    assert steps_s(samples) == [1, 1]
    assert "1 lines that are not CAN data frames" in notes[0]


def test_a_csv_file_that_holds_no_frames_says_so(tmp_path):
    with pytest.raises(UserError, match="no line is a CAN frame"):
        play(saved(tmp_path, "log.csv", "time,current\n0,1\n"), decode=SMA)

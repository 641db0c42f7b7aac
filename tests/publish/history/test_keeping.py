"""The history on disk."""

import asyncio
import gzip
import json
import shutil
import threading
import time

import pytest

from bmsd.publish.board import Board
from bmsd.publish.history import keeper
from bmsd.publish.history.file import HistoryFile
from bmsd.publish.history.keeper import HistoryKeeper
from bmsd.publish.history.logbook import Logbook
from bmsd.sample import BmsView, Sample
from tests.daemon.rigs import pipeline
from tests.support import ROOT

NOON = time.mktime((2026, 6, 1, 12, 0, 0, 0, 0, -1))


class Rig:
    """A pipeline, its board and their logbook."""

    def __init__(self, file):
        self.pipeline = pipeline("coulomb", soc0=0.5)
        self.board = Board("shed", "coulomb", self.pipeline, self.pipeline.supervisor.control)
        self.logbook = Logbook(self.board, self.pipeline.battery, file.read(), NOON)
        self.keeper = HistoryKeeper(self.logbook, file)

    async def feed(self, *samples):
        for sample in samples:
            self.board.post(*self.pipeline.step(sample))
        await asyncio.sleep(0)


@pytest.fixture
def file(tmp_path):
    return HistoryFile(tmp_path / "shed.history.json.gz")


def test_the_days_agree_with_the_pipelines_totals_across_gaps(file):
    async def run():
        rig = Rig(file)
        times_s = [*range(0, 600, 10), *range(5000, 5600, 10), *range(90_000, 90_600, 10)]
        await rig.feed(*(Sample(t, -1.0, 3.7, after_gap=t == 300) for t in times_s))
        days = rig.logbook.meter.days
        assert [day.watched_s for day in days.values()] == [1170, 590]
        total_wh = sum(day.energy_out_wh for day in days.values())
        assert total_wh == pytest.approx(rig.pipeline.health().energy_out_wh)

    asyncio.run(run())


def test_a_restart_keeps_plots_days_records_and_events(file):
    async def run():
        before = Rig(file)
        bms = BmsView(0.81, allows_charge=False, alarms=("cell_high_voltage",))
        await before.feed(*(Sample(10.0 * step, 0.05, 4.19, bms=bms) for step in range(20)))
        await before.keeper.close(10)
        after = Rig(file).logbook
        assert after.meter.usage() == before.logbook.meter.usage()
        assert after.meter.days == before.logbook.meter.days
        tables = [each.series.table("6h", NOON, NOON + 200) for each in (after, before.logbook)]
        assert tables[0] == tables[1] != []
        events = {(event.kind, event.name, event.bms_soc) for event in after.log.events}
        assert events >= {
            ("full_charge", "", 0.81),
            ("bms_alarm", "cell_high_voltage", None),
            ("bms_blocks", "charge", None),
        }

    asyncio.run(run())


def test_a_file_of_version_1_opens(file):
    shutil.copy(ROOT / "tests/stored/v1/simulated.history.json.gz", file.path)
    saved = file.read()
    assert (saved.usage.usage.full_charges, len(saved.spans["10min"].rows)) == (1, 20)
    assert "full_charge" in [event.kind for event in saved.events]


@pytest.mark.parametrize(
    "contents",
    [
        b"",
        b"not gzip",
        gzip.compress(b'{"version": 1}')[:-6],
        gzip.compress(b'{"version": 2}'),
        gzip.compress(b'{"version": 1, "time": 1e300}'),
        gzip.compress(b'{"version": 1, "spans": {"6h": {"rows": [[1]], "last_weight_s": 1}}}'),
        gzip.compress(b'{"version": 1,' + b" " * 5_000_000 + b'"time": 1}'),
    ],
    ids=["empty", "text", "cut", "later", "time", "row", "huge"],
)
def test_an_unusable_file_is_kept_aside(file, contents, caplog):
    file.path.write_bytes(contents)
    file.write(file.read())
    assert file.path.with_name(f"{file.path.name}.unusable-1").read_bytes() == contents
    assert json.loads(gzip.decompress(file.path.read_bytes()))["version"] == 1
    assert "starting a new history" in caplog.text


def test_a_day_takes_about_a_hundred_writes_and_a_silent_one_none(file, monkeypatch):
    writes, minutes = [], iter(range(2 * 1440))
    monkeypatch.setattr(file, "write", writes.append)

    async def run():
        rig, sleep = Rig(file), asyncio.sleep

        async def a_minute_passes(_):
            while any(thread.name == "history" for thread in threading.enumerate()):
                await sleep(0.001)
            if (minute := next(minutes, None)) is None:
                raise TimeoutError
            if minute < 1440:
                rig.board.post(*rig.pipeline.step(Sample(60.0 * minute, 0.0, 3.7)))
            await sleep(0)

        monkeypatch.setattr(keeper.asyncio, "sleep", a_minute_passes)
        await rig.keeper.run()

    with pytest.raises(TimeoutError):
        asyncio.run(run())
    assert len(writes) == 97


def test_a_disk_that_hangs_holds_up_neither_samples_nor_the_stop(file, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(file, "write", lambda _: released.wait(60))

    async def run():
        rig = Rig(file)
        await rig.keeper.close(0.01)
        await rig.feed(Sample(0.0, 0.0, 3.7))
        await rig.keeper.close(0.01)
        assert [thread.name for thread in threading.enumerate()].count("history") == 1

    asyncio.run(run())
    released.set()


def test_a_disk_that_fails_is_a_warning(tmp_path, caplog):
    (tmp_path / "file").touch()

    async def run():
        await Rig(HistoryFile(tmp_path / "file" / "shed.history.json.gz")).keeper.close(10)

    asyncio.run(run())
    assert "cannot keep the history" in caplog.text

"""Faults and commands on a disk that is full, read-only, or loses its power."""

import os
import resource
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.daemon.state.safeguards import SLOT_BYTES, Safeguards, SafeguardsFile
from tests.daemon.rigs import rest_v, serial_config
from tests.daemon.state.rigs import CHARGER, NEW_CAPACITY, saved_after_overheating, state_file
from tests.support import Daemon, SerialRig, Subscriber, wait_for


def refuse_new_files(folder):
    """As on a full disk, a file can still be overwritten in place."""
    for name in ("shed.json", "shed.safeguards"):
        partial = folder / f".{name}.partial"
        # A running daemon may be using the name.
        while not partial.is_dir():
            with suppress(FileExistsError):
                partial.mkdir()


def restarted(folder, battery_keys=""):
    return state_file(folder, battery_keys, CHARGER).resume().pipeline.supervisor.control


def numbered(number):
    return Safeguards(save_number=number, has_state_file=False, supervisor={"n": "x" * number})


@pytest.mark.parametrize("battery_keys", ["", NEW_CAPACITY])
@pytest.mark.parametrize("was_saved_before", [False, True])
def test_a_full_disk_keeps_faults_and_commands(tmp_path, was_saved_before, battery_keys):
    file = state_file(tmp_path, extra=CHARGER)
    resumed = file.resume()
    if was_saved_before:
        file.write(resumed.contents())
    refuse_new_files(tmp_path)
    saved_after_overheating(tmp_path)
    for _ in range(2):
        control = restarted(tmp_path, battery_keys)
        assert (control.faults, control.warnings) == (("too_hot",), ())
        assert (control.charger.enabled, control.charger.soc_target) == (False, 0.7)


def test_the_state_file_holds_where_only_the_record_fails(tmp_path, monkeypatch):
    file = saved_after_overheating(tmp_path)
    resumed = file.resume()
    resumed.pipeline.supervisor.clear_faults()
    with monkeypatch.context() as patch:
        patch.setattr(SafeguardsFile, "write", lambda *_: os.write(-1, b""))
        assert file.write(resumed.contents()).safeguards_error is None
    assert restarted(tmp_path)[:2] == ((), ())


def test_where_the_record_cannot_be_written_the_current_is_halved(tmp_path):
    refuse_new_files(tmp_path)
    control = restarted(tmp_path)
    assert (control.warnings, control.charger.current_limit_a) == (("history_lost",), 0.5)


@pytest.mark.parametrize("damaged", ["shed.json", "shed.safeguards"])
def test_either_file_keeps_the_fault_when_the_other_is_damaged(tmp_path, damaged):
    saved_after_overheating(tmp_path)
    (tmp_path / damaged).write_bytes(bytes(2 * SLOT_BYTES))
    for _ in range(2):
        assert restarted(tmp_path)[:2] == (("too_hot",), ("history_lost",))


def test_the_record_holds_where_only_the_pipeline_in_the_state_file_is_damaged(tmp_path):
    file = saved_after_overheating(tmp_path)
    contents = file.resume().contents()
    contents["pipeline"]["energy"] = None
    file.write(contents)
    assert restarted(tmp_path)[:2] == (("too_hot",), ("history_lost",))


@pytest.mark.parametrize("after_a_start", [False, True])
def test_deleting_the_state_file_clears_faults(tmp_path, after_a_start):
    path = saved_after_overheating(tmp_path).path
    if after_a_start:
        restarted(tmp_path)
    path.unlink()
    for _ in range(2):
        assert restarted(tmp_path)[:2] == ((), ())


@given(st.integers(1, 4), st.integers(0, 120), st.booleans(), st.binary(max_size=9))
def test_a_torn_write_leaves_the_old_or_the_new_record(
    tmp_path_factory, writes, torn_at, reopens, junk
):
    path = tmp_path_factory.mktemp("torn") / "record"
    record = SafeguardsFile(path)
    for number in range(1, writes + 1):
        record.write(numbered(number))
    old = path.read_bytes()
    (SafeguardsFile(path) if reopens else record).write(numbered(writes + 1))
    new = path.read_bytes()
    first = next(index for index in range(len(old)) if old[index] != new[index])
    torn_at = first + torn_at
    path.write_bytes(new[:torn_at] + junk + old[torn_at + len(junk) :])
    found = SafeguardsFile(path)
    assert found.newest in (numbered(writes), numbered(writes + 1))
    assert not found.is_incomplete


def test_a_write_is_in_place_and_synced(tmp_path, monkeypatch):
    record, synced = SafeguardsFile(tmp_path / "record"), []
    record.write(numbered(1))
    before = record.path.stat()
    assert before.st_size == 2 * SLOT_BYTES
    monkeypatch.setattr(os, "fsync", lambda _: synced.append(SafeguardsFile(record.path)))
    record.write(numbered(2))
    record.mark_incomplete()
    record.write(numbered(3))
    assert [(each.newest.save_number, each.is_incomplete) for each in synced] == [
        (2, False),
        (2, True),
        (3, False),
    ]
    assert record.path.stat().st_ino == before.st_ino


def test_the_reply_and_a_warning_say_what_the_disk_did_not_take(tmp_path, broker):
    def command(name, payload):
        count = len(heard.texts("bmsd/shed/reply"))
        heard.publish(f"bmsd/shed/command/{name}", payload)
        return wait_for(lambda: heard.documents("bmsd/shed/reply")[count:])[0]

    def warnings():
        return [name for state in heard.documents("bmsd/shed/state") for name in state["warnings"]]

    with SerialRig(tmp_path, f"0.0,{rest_v(0.6):.4f},25.0") as rig:
        config = serial_config(rig.port, broker.port, CHARGER, "commands = true\ninterval_s = 0.1")
        with Subscriber(broker.port) as heard, Daemon(tmp_path, config) as daemon:
            wait_for(lambda: heard.texts("bmsd/shed/state") and (tmp_path / "shed.json").exists())
            refuse_new_files(tmp_path)
            assert command("soc_target", "0.8")["message"] == "done"
            assert "not saved" in command("soc", "0.5")["message"]
            assert "not_saved" not in warnings()

            resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, 0))
            reply = command("charger", "OFF")
            assert (reply["ok"], reply["saved"]) == (True, False)
            assert "not saved (File too large)" in reply["message"]
            wait_for(lambda: "not_saved" in warnings())
    control = restarted(tmp_path)
    assert (control.warnings, control.charger.soc_target) == (("history_lost",), 0.8)

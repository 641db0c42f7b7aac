import os
from pathlib import Path

import pytest

from bmsd.base.files import replacing, write_atomically


def test_a_private_file_stays_private_when_it_is_replaced(tmp_path):
    file = tmp_path / "bmsd.toml"
    file.touch(0o600)
    write_atomically(file, "new")
    assert (file.read_text(), file.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_write_that_fails_leaves_the_old_file_and_no_other(tmp_path):
    file = tmp_path / "cell.toml"
    file.write_text("old")
    with pytest.raises(TypeError), replacing(file) as stream:
        stream.writelines([b"half", None])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_data_reaches_the_disk_before_the_new_name_and_that_before_the_return(
    tmp_path, monkeypatch
):
    file, synced = tmp_path / "state", []
    file.write_text("old")

    def fsync(descriptor):
        target = Path(f"/proc/self/fd/{descriptor}").resolve()
        synced.append((target if target.is_dir() else target.read_text(), file.read_text()))

    monkeypatch.setattr(os, "fsync", fsync)
    write_atomically(file, "new")
    assert synced == [("new", "old"), (tmp_path.resolve(), "new")]

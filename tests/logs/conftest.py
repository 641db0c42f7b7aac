import numpy as np
import pytest

from bmsd.logs.reader import LogOptions, read_log


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a log, from a file whose name says nothing."""

    def read_content(content, **options):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, LogOptions(**options))

    return read_content


def net_ah(log):
    return (log.current_a * ~log.after_gap)[1:] @ np.diff(log.time_s) / 3600

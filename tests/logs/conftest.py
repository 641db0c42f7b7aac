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

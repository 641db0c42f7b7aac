"""Tell a file's format from its first bytes, never from its name."""

import bz2
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

from bmsd.logs.blocks import RawLog
from bmsd.logs.columns.table import read_table, regular_rows
from bmsd.logs.formats.delimited import read_delimited
from bmsd.logs.formats.history import read_history
from bmsd.logs.notes import Notes, quoted
from bmsd.logs.options import LogOptions

MAX_BINARY_BYTES = 100_000_000
_CHUNK_BYTES = 65536
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def open_raw(path: Path, options: LogOptions, notes: Notes, files: ExitStack) -> RawLog:
    """Start reading a log. `files` closes what is opened."""
    try:
        file = files.enter_context(path.open("rb"))
        file_bytes = os.fstat(file.fileno()).st_size
        stream = _unpacked(file)
        chunks = _chunks(stream, notes)
    except OSError as error:
        raise notes.error(f"cannot read the log: {error.strerror}") from None
    head = next(chunks, b"")
    chunks = chain([head], chunks)
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        from bmsd.logs.formats.matlab import read_matlab

        return read_matlab(_whole(chunks, "a MATLAB file", notes), options, notes)
    if head.startswith((b"SQLite format", b"\x89HDF")):
        raise notes.error("SQLite and HDF5 files are not read; export the table as CSV")
    separator = ""
    if head.startswith(b"PAR1"):
        from bmsd.logs.formats.parquet import read_parquet

        # Its index is at the end.
        can_seek = stream is file and file.seekable()
        whole = file if can_seek else io.BytesIO(_whole(chunks, "a packed Parquet file", notes))
        header, rows = read_parquet(whole, notes)
    elif head.startswith(_WORKBOOK_MARKS):
        from bmsd.logs.formats.workbook import read_workbook

        header, rows = read_workbook(_whole(chunks, "a workbook", notes), options, notes)
    else:
        header, rows, separator = read_delimited(
            chunks,
            lambda: min(file.tell() / file_bytes, 1.0) if file_bytes else 0.0,
            options,
            notes,
        )
    read = read_history if header.history_columns else read_table
    rows = regular_rows(rows, len(header.headings), notes)
    return read(header, rows, options, notes, commas_likely=separator == ";")


def _unpacked(file: io.BufferedReader) -> io.BufferedIOBase:
    mark = file.peek(6)
    if mark.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if mark.startswith(b"BZh"):
        return bz2.BZ2File(file)
    return lzma.LZMAFile(file) if mark.startswith(b"\xfd7zXZ\0") else file


def _chunks(stream: io.BufferedIOBase, notes: Notes) -> Iterator[bytes]:
    chunk = b""
    try:
        while more := stream.read1(_CHUNK_BYTES):
            chunk += more
            if len(chunk) >= _CHUNK_BYTES:
                yield chunk
                chunk = b""
    except EOFError:
        notes.say("the compressed file is cut off: read as far as it goes")
    except (OSError, zlib.error, lzma.LZMAError) as error:
        raise notes.error(f"damaged or unreadable ({quoted(error)}); copy it again") from None
    yield chunk


def _whole(chunks: Iterator[bytes], kind: str, notes: Notes) -> bytes:
    data = io.BytesIO()
    for chunk in chunks:
        data.write(chunk)
        if data.tell() > MAX_BINARY_BYTES:
            raise notes.error(
                f"over {MAX_BINARY_BYTES // 10**6} MB, the limit for {kind}; export it as CSV"
            )
    return data.getvalue()

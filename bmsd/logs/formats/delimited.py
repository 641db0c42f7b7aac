"""Text logs: any encoding, line end and separator, read in constant memory."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

from bmsd.logs.columns.header import HEAD_ROWS, Header, Row, find_header, no_header
from bmsd.logs.columns.headings import TRANSLATIONS
from bmsd.logs.columns.table import Rows
from bmsd.logs.formats.json_lines import read_json_lines
from bmsd.logs.notes import Notes
from bmsd.logs.options import LogOptions
from bmsd.text import marked_encoding

MAX_LINE_CHARACTERS = 100_000
_HEAD_CHARACTERS = 500_000
_SEPARATORS = (",", ";", "\t", "|", "  ", " ")
_CODE_PAGES = ("cp1252", "gb18030", "cp932", "cp949", "cp1251")
_MONITOR_STAMP = re.compile(r"^(\d\d:\d\d:\d\d\.\d{3}) -> ")
"""What the Arduino serial monitor puts before each line."""
_STRAY_MARKS = "\0\x1a\ufeff"
"""Left by a power cut, by DOS, and by joining files."""
_LINES_IN_A_CELL = 10
_LINES_TO_PROVE_A_CUT = 10
# Between spaces, a unit in brackets stays with its name, and a time of day with its date.
_SPACED_CELL = re.compile(
    r'"[^"]*"|\d+[-/.]\w+[-/.]\d+ +\d+:\S+(?: [AP]M\b)?|\S+(?: [(\[][^\s()\[\]]*[)\]]| / \S+)?'
)


def read_delimited(
    chunks: Iterator[bytes], progress: Callable[[], float], options: LogOptions, notes: Notes
) -> tuple[Header, Iterator[Rows], str]:
    """A text file's header, the rows below it, and its separator."""
    batches = _lines(_decode(chunks, options, notes), notes)
    head: list[str] = []
    for lines in batches:
        head += lines
        if len(head) > HEAD_ROWS or sum(map(len, head)) > _HEAD_CHARACTERS:
            break
    if not any(map(str.strip, head)):
        raise notes.error("the file is empty")
    objects = sum(line.lstrip().startswith('{"') for line in head)
    if objects > len(head) / 3 or re.match(r'\s*(\[\s*)?\{\s*"', "".join(head[:3])):
        return *read_json_lines(head, batches, progress, notes), ""
    best: tuple[Header, str] | None = None
    for separator in _SEPARATORS:
        header = find_header(_split(head[:HEAD_ROWS], separator), options)
        if header and (best is None or header.score > best[0].score):
            best = header, separator
            if header.is_certain:
                break
    if best is None:
        raise no_header(notes)
    header, separator = best
    below = chain([head[header.data_position :]], batches)
    return header, _rows(below, header, separator, progress, notes), separator


def _decode(chunks: Iterator[bytes], options: LogOptions, notes: Notes) -> Iterator[str]:
    head = next(chunks, b"")
    encoding = marked_encoding(head) or options.encoding or _unmarked_encoding(head, notes)
    characters = codecs.getincrementaldecoder(encoding)(errors="replace")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    try:
        yield from map(decoder.decode, chain([head], chunks))
        yield decoder.decode(b"", final=True)
    except UnicodeError:
        raise notes.error(f"not {encoding} text; check --encoding") from None


def _unmarked_encoding(head: bytes, notes: Notes) -> str:
    even, odd = head[0:400:2], head[1:400:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 > low.count(0):
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
            raise notes.error("not a log: expected text, a workbook or a MATLAB file") from None
        encoding = max(_CODE_PAGES, key=lambda name: _known_words(head.decode(name, "replace")))
        notes.say(f"not UTF-8: read as {encoding} (--encoding)")
        return encoding
    return "utf-8"


def _known_words(text: str) -> int:
    return sum(word in text.lower() for word in (*TRANSLATIONS, "°c", "℃"))


def _lines(texts: Iterator[str], notes: Notes) -> Iterator[list[str]]:
    """Batches of lines. The very last is what follows the last line end: often nothing."""
    rest, count = "", 0
    for text in texts:
        lines = (rest + text).split("\n")
        if max(map(len, lines)) > MAX_LINE_CHARACTERS:
            line = count + 1 + lines.index(max(lines, key=len))
            raise notes.error(f"longer than the limit of {MAX_LINE_CHARACTERS:,} characters", line)
        if any(mark in rest or mark in text for mark in _STRAY_MARKS):
            lines[:-1] = [re.sub(f"[{_STRAY_MARKS}]", "", line) for line in lines[:-1]]
        rest = lines.pop()
        count += len(lines)
        if lines:
            yield lines
    yield [rest.strip(_STRAY_MARKS)]


def _split(lines: Sequence[str], separator: str) -> list[Row]:
    """One row a line; the further lines of a quoted cell give empty rows."""
    joined = "".join(lines)
    if " -> " in joined:
        lines = [_MONITOR_STAMP.sub(rf"\1{separator}", line) for line in lines]
    if separator == " ":
        lines = [line.lstrip("#") for line in lines]
        return [[cell.strip('"') for cell in _SPACED_CELL.findall(line)] for line in lines]
    if separator == "  ":
        return [re.split(r"\s{2,}|\t", line.lstrip("#").strip()) for line in lines]
    if '"' not in joined:
        return [line.split(separator) for line in lines]
    records = list(lines)
    for index, line in enumerate(records):
        if line.count('"') % 2 and re.search(f'(?:^|[{separator}]) *"[^"]*(?:""[^"]*)*$', line):
            _join_quoted(records, index, separator)
    return [_split_quoted(record, separator) for record in records]


def _join_quoted(records: list[str], index: int, separator: str) -> None:
    """Join a cell that closes within a few lines; a stray quote must not swallow the rest."""
    for end in range(index + 1, min(index + _LINES_IN_A_CELL, len(records))):
        if records[end].count('"') % 2:
            if re.match(f'[^"]*(?:""[^"]*)*" *(?:$|[{separator}])', records[end]):
                records[index : end + 1] = [" ".join(records[index : end + 1])] + [""] * (
                    end - index
                )
            return


def _split_quoted(record: str, separator: str) -> Row:
    try:
        return next(csv.reader([record], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return record.split(separator)


def _rows(
    batches: Iterator[list[str]],
    header: Header,
    separator: str,
    progress: Callable[[], float],
    notes: Notes,
) -> Iterator[Rows]:
    line = header.data_position + 1
    held: list[str] = []
    for lines in batches:
        held += lines
        # The newest lines wait, so that the file's last line has others to compare with, and so
        # that no quoted cell is parted.
        count = len(held) - _LINES_TO_PROVE_A_CUT - 1
        if count > 0 and "".join(held[:count]).count('"') % 2:
            quotes = (index for index in range(count, 0, -1) if held[index - 1].count('"') % 2)
            opening = next(quotes) - 1
            count = opening if count - opening < _LINES_IN_A_CELL else count
        if count > _LINES_TO_PROVE_A_CUT:
            yield Rows(range(line, line + count), _split(held[:count], separator), progress())
            line, held = line + count, held[count:]
    cells = _split(held, separator)
    if held and held[-1].strip() and _is_cut_off(cells, header):
        cells.pop()
        notes.say(f"the last line ({line + len(cells)}) is cut off, and was skipped")
    yield Rows(range(line, line + len(cells)), cells, 1.0)


def _is_cut_off(rows: list[Row], header: Header) -> bool:
    """Whether a last line with no line end stops short of those before it."""
    last = rows[-1]
    before = [row for row in rows[-1 - _LINES_TO_PROVE_A_CUT : -1] if any(row)]
    if not before or not last:
        return False
    if len(last) != min(map(len, before)):
        return len(last) < min(map(len, before))
    column = len(last) - 1
    if column >= len(header.headings) or not header.headings[column].role:
        return False
    cell, above = last[column].strip(), [row[column].strip() for row in before]
    if len(cell) >= min(map(len, above)):
        return False
    lost_decimals = not re.search(r"[.,]\d", cell) and above[-1].startswith(cell)
    return lost_decimals or len(before) == _LINES_TO_PROVE_A_CUT

"""Text logs: any encoding, line end and separator, read in constant memory."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

from bmsd.base.text import marked_encoding
from bmsd.logs.columns.header import HEAD_ROWS, Header, Row, find_header, no_header
from bmsd.logs.columns.headings import TRANSLATIONS
from bmsd.logs.columns.rows import Rows
from bmsd.logs.formats.json_lines import read_json_lines
from bmsd.logs.formats.text_grid import TextGrid
from bmsd.logs.notes import Notes
from bmsd.logs.options import LogOptions

MAX_LINE_CHARACTERS = 100_000
_HEAD_CHARACTERS = 500_000
_SEPARATORS = (",", ";", "\t", "|", "  ", " ")
_CODE_PAGES = ("cp1252", "gb18030", "cp932", "cp949", "cp1251")
_MONITOR_STAMP = re.compile(r"^(\d\d:\d\d:\d\d\.\d{3}) -> ")
"""What the Arduino serial monitor puts before each line."""
_STRAY_MARKS = "\0\x1a\ufeff"
"""Left by a power cut, by DOS, and by joining files."""
_LINES_IN_A_CELL = 10
_BATCH_CHARACTERS = 200_000
_QUOTED_LINE = re.compile(r'^"([^"\n]*(?:""[^"\n]*)*)(?:"[,;\t ]*$|\Z)', re.MULTILINE)
_LINES_TO_PROVE_A_CUT = 10
# Between spaces, a unit in brackets stays with its name, and a time of day with its date.
_SPACED_CELL = re.compile(
    r'"[^"]*"|\d+[-/.]\w+[-/.]\d+ +\d+:\S+(?: [AP]M\b)?|\S+(?: [(\[][^\s()\[\]]*[)\]]| / \S+)?'
)


def read_delimited(
    chunks: Iterator[bytes], progress: Callable[[], float], options: LogOptions, notes: Notes
) -> tuple[Header, Iterator[Rows], str]:
    """A text file's header, the rows below it, and its separator."""
    texts = _whole_lines(_decode(chunks, options, notes), notes)
    top = ""
    for text in texts:
        top += text
        if top.count("\n") > HEAD_ROWS or len(top) > _HEAD_CHARACTERS:
            break
    if not top.strip():
        raise notes.error("the file is empty")
    head = _lines(top)
    objects = sum(line.lstrip().startswith('{"') for line in head)
    if objects > len(head) / 3 or re.match(r'\s*(\[\s*)?\{\s*"', "".join(head[:3])):
        return *read_json_lines(head, map(_lines, texts), progress, notes), ""
    best = _best_header(head, options)
    # A spreadsheet that took each line for one cell saves it in quotes.
    if not (best and best[0].is_certain) and _QUOTED_LINE.search(top):
        inner = _best_header(_lines(_unquoted(top)), options)
        if inner and (best is None or inner[0].score > best[0].score):
            best, top, texts = inner, _unquoted(top), map(_unquoted, texts)
    if best is None:
        raise no_header(notes)
    header, separator = best
    below = "".join(top.split("\n", header.data_position)[header.data_position :])
    return header, _rows(chain([below], texts), header, separator, progress, notes), separator


def _best_header(head: list[str], options: LogOptions) -> tuple[Header, str] | None:
    best: tuple[Header, str] | None = None
    for separator in _SEPARATORS:
        header = find_header(_split(head[:HEAD_ROWS], separator), options)
        if header and (best is None or header.score > best[0].score):
            best = header, separator
            if header.is_certain:
                break
    return best


def _unquoted(text: str) -> str:
    return _QUOTED_LINE.sub(lambda line: line[1].replace('""', '"'), text)


def _lines(text: str) -> list[str]:
    return text.removesuffix("\n").split("\n")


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


def _whole_lines(texts: Iterator[str], notes: Notes) -> Iterator[str]:
    """Pieces that end with a line end, and last what follows the last one: often nothing."""
    rest, count = "", 0
    for text in texts:
        text, start = rest + text, 0
        while len(text) - start > MAX_LINE_CHARACTERS:
            line_end = text.rfind("\n", start, start + MAX_LINE_CHARACTERS + 1)
            if line_end < 0:
                line = count + 1 + text.count("\n", 0, start)
                limit = f"{MAX_LINE_CHARACTERS:,} characters"
                raise notes.error(f"longer than the limit of {limit}", line)
            start = line_end + 1
        end = text.rfind("\n") + 1
        text, rest = text[:end], text[end:]
        if any(mark in text for mark in _STRAY_MARKS):
            text = re.sub(f"[{_STRAY_MARKS}]", "", text)
        count += text.count("\n")
        if text:
            yield text
    yield rest.strip(_STRAY_MARKS)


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
    texts: Iterator[str],
    header: Header,
    separator: str,
    progress: Callable[[], float],
    notes: Notes,
) -> Iterator[Rows]:
    line, width, text = header.data_position + 1, len(header.headings), ""
    for more in texts:
        text += more
        if len(text) < _BATCH_CHARACTERS:
            continue
        # The newest lines wait, so that the file's last line has others to compare with, and so
        # that no quoted cell is parted.
        ready, *newest = text.rsplit("\n", _LINES_TO_PROVE_A_CUT + 2)
        if len(newest) < _LINES_TO_PROVE_A_CUT + 2:
            continue
        if ready.count('"') % 2:
            opening = ready.rfind("\n", 0, _last_open_quote(ready))
            ready = ready[:opening] if opening > 0 else ready
        batch = _cells(ready + "\n", separator, width)
        yield Rows(range(line, line + len(batch)), batch, progress())
        line, text = line + len(batch), text[len(ready) + 1 :]
    held = text.split("\n")
    cells = _split(held, separator)
    if held and held[-1].strip() and _is_cut_off(cells, header):
        cells.pop()
        notes.say(f"the last line ({line + len(cells)}) is cut off, and was skipped")
    yield Rows(range(line, line + len(cells)), cells, 1.0)


def _last_open_quote(text: str) -> int:
    """Where the last line with an odd count of quotes ends, if a cell can be so long; else 0."""
    end = len(text)
    for line in reversed(text.rsplit("\n", _LINES_IN_A_CELL)[1:]):
        if line.count('"') % 2:
            return end
        end -= len(line) + 1
    return 0


def _cells(text: str, separator: str, width: int) -> Sequence[Row]:
    is_simple = separator.strip(" ") and " -> " not in text
    grid = TextGrid.of(text, separator, width) if is_simple else None
    return grid or _split(_lines(text), separator)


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

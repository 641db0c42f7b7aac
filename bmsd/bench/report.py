"""Tables as Markdown, and their places in the docs."""

import re
from pathlib import Path

from bmsd.base.files import write_atomically
from bmsd.base.text import read_text
from bmsd.bench.suite import Table

MAX_PAGE_BYTES = 1_000_000


def markdown(table: Table) -> str:
    """Padded, so that it reads well in a terminal too."""
    rows = [[cell.replace("|", "\\|") for cell in row] for row in [table.columns, *table.rows]]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def write_table(table: Table, docs_dir: Path) -> list[Path]:
    return write_between_markers(table.key, markdown(table), docs_dir)


def write_between_markers(key: str, content: str, docs_dir: Path) -> list[Path]:
    """Returns the pages that have the markers."""
    opening = f"<!-- table:{key} -->"
    # It stops at another table's marker, so a lost closing marker cannot swallow the text between.
    place = re.compile(rf"{re.escape(opening)}(?:(?!<!-- table:).)*?<!-- /table -->", re.DOTALL)
    filled = f"{opening}\n{content}\n<!-- /table -->"
    written = []
    for page in sorted(docs_dir.glob("*.md")):
        text, count = place.subn(lambda _: filled, read_text(page, "page", MAX_PAGE_BYTES))
        if count:
            write_atomically(page, text)
            written.append(page)
    return written

"""What a reader assumed, repaired or skipped, and where."""

from collections.abc import Sequence

from bmsd.errors import UserError

_PLACES_SHOWN = 5


class Notes:
    """Collects notes on one file in constant memory, and words its errors."""

    def __init__(self, file: str) -> None:
        self.file = file
        self.place = "line"
        """What the file's rows are called."""
        self._remarks: dict[str, None] = {}
        self._counts: dict[str, tuple[int, list[int]]] = {}

    def say(self, text: str) -> None:
        self._remarks[text] = None

    def count(self, what: str, lines: Sequence[int]) -> None:
        """Add to the tally of something that can happen on any number of lines."""
        if lines:
            total, first = self._counts.get(what, (0, []))
            first = sorted([*first, *lines[:_PLACES_SHOWN]])[:_PLACES_SHOWN]
            self._counts[what] = (total + len(lines), first)

    def texts(self) -> list[str]:
        texts = list(self._remarks)
        for what, (total, first) in self._counts.items():
            places = ", ".join(map(str, first)) + (", ..." if total > len(first) else "")
            texts.append(f"{what}: {total:,} ({self.place}{'s' if total > 1 else ''} {places})")
        return texts

    def error(self, text: str, line: int | None = None) -> UserError:
        where = self.file if line is None else f"{self.file}, {self.place} {line}"
        return UserError(f"{where}: {text}")


def quoted(cell: object) -> str:
    """A user's text, short and with no control characters."""
    text = str(cell).strip()
    return repr(text if len(text) <= 48 else text[:45] + "...")

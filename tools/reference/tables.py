"""The generated parts of the docs."""

from bmsd.publish.message import StateMessage
from tools.reference.fields import description, fields
from tools.reference.keys import key_lists


def reference_tables() -> dict[str, str]:
    """By their markers in the docs."""
    rows = [("Field", "Meaning"), ("---", "---")]
    # The schema describes what is inside each part.
    outer = [(key, field) for key, field in fields(StateMessage) if "." not in key]
    rows += [(f"`{key}`", description(field)) for key, field in outer]
    cells = ([cell.replace("|", "\\|") for cell in row] for row in rows)
    return key_lists() | {"state-message": "\n".join(f"| {' | '.join(row)} |" for row in cells)}

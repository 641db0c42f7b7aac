"""Matplotlib figures, and their files."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

from bmsd.base.extras import missing_extra
from bmsd.base.files import write_atomically
from bmsd.errors import UserError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".svg", ".pdf")


def new_figure(path: Path) -> "Figure":
    """Call it before any long work: it refuses a plot that could not be saved."""
    if path.suffix.lower() not in _SUFFIXES:
        raise UserError(f"{path}: end the plot's name in .png, .svg or .pdf")
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise missing_extra("plot", "--plot") from None
    return Figure(figsize=(10, 7.5), layout="constrained")


def save_figure(figure: "Figure", path: Path) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=100)
    write_atomically(path, image.getvalue())

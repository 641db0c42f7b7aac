"""`bmsd cells`."""

from typing import Annotated

import typer


def command(
    cell: Annotated[
        str | None,
        typer.Argument(metavar="[CELL]", help="A built-in name or a cell file to describe."),
    ] = None,
    capacity_ah: Annotated[
        float | None, typer.Option(metavar="AH", help="Describe CELL at this capacity.")
    ] = None,
    toml: Annotated[
        bool, typer.Option("--toml", help="Print CELL as a cell file, to copy and edit.")
    ] = False,
) -> None:
    """List the built-in cells, or describe one cell.

    Example: bmsd cells lfp --capacity-ah 280
    """
    from bmsd.cell.file import builtin_names, cell_text, find_cell, load_cell
    from bmsd.errors import UserError
    from bmsd.lab.describe import aligned, catalogue, describe

    if cell is None:
        if toml or capacity_ah is not None:
            raise UserError("--toml and --capacity-ah need a cell, as in `bmsd cells lfp --toml`")
        print(aligned(catalogue([find_cell(name) for name in builtin_names()])))
        return
    chosen = find_cell(cell) if capacity_ah is None else load_cell(cell, capacity_ah)
    print(cell_text(chosen).rstrip() if toml else aligned(describe(chosen)))

"""`bmsd cells`."""

from pathlib import Path
from typing import Annotated

import typer

from bmsd.cli.options import ConfigFile, PackName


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
    learned: Annotated[
        bool, typer.Option("--learned", help="Print what the daemon has learned as a cell file.")
    ] = False,
    config: ConfigFile = None,
    pack: PackName = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --learned: write the file here.")
    ] = None,
) -> None:
    """List the built-in cells, describe one cell, or write the one that was learned.

    Example: bmsd cells lfp --capacity-ah 280
    """
    from bmsd.cell.file import builtin_names, cell_text, find_cell, load_cell
    from bmsd.errors import UserError
    from bmsd.lab.describe import aligned, catalogue, describe

    if learned:
        if cell or capacity_ah is not None:
            raise UserError("--learned takes the cell from the configuration; name none here")
        _write_learned(config, pack, out)
        return
    if config or pack or out:
        raise UserError("--config, --pack and --out go with --learned")
    if cell is None:
        if toml or capacity_ah is not None:
            raise UserError("--toml and --capacity-ah need a cell, as in `bmsd cells lfp --toml`")
        print(aligned(catalogue([find_cell(name) for name in builtin_names()])))
        return
    chosen = find_cell(cell) if capacity_ah is None else load_cell(cell, capacity_ah)
    print(cell_text(chosen).rstrip() if toml else aligned(describe(chosen)))


def _write_learned(config_path: Path | None, pack: str | None, out: Path | None) -> None:
    from bmsd.base.files import cannot_write, write_atomically
    from bmsd.cell.file import cell_text
    from bmsd.cli.outputs import check_outputs
    from bmsd.daemon.config import load_config
    from bmsd.daemon.locations import find_config
    from bmsd.daemon.state.learned import read_learned_cell

    path = find_config(config_path)
    check_outputs([out], [path])
    text = cell_text(read_learned_cell(load_config(path).battery_named(pack)))
    if out is None:
        print(text, end="")
        return
    try:
        write_atomically(out, text)
    except OSError as error:
        raise cannot_write(out, error) from None
    print(f'Wrote {out}. To use it, set cell = "{out}" and remove capacity_ah in [battery].')

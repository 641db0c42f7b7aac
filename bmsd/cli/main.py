"""The `bmsd` command."""

import io
import os
import sys
from pathlib import Path
from typing import NoReturn

from bmsd.errors import UserError


def main() -> None:
    # The matrices are tiny: more threads would only cost memory and latency.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A terminal that cannot show ° or σ is no reason to fail.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        try:
            _dispatch(sys.argv[1:])
        finally:
            _flush_output()
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:
        sys.exit(1)
    except UserError as error:
        _refuse(str(error))
    except OSError as error:
        # In the daemon it is a fault of bmsd's own, and the journal should have the traceback.
        if sys.argv[1:2] == ["run"]:
            raise
        _refuse(f"{error.filename}: {error.strerror}" if error.filename else str(error))


def _dispatch(words: list[str]) -> None:
    # The daemon would hold the parser in memory for months, so its two usual forms do without.
    if words == ["run"] or (words[:2] == ["run", "--config"] and len(words) == 3):
        from bmsd.daemon.launch import run_daemon

        run_daemon(Path(words[2]) if words[2:] else None)
        return
    from bmsd.cli.app import COMMANDS, build_app

    # Loading only the chosen command keeps `safe-off` quick.
    chosen = [name for name in COMMANDS if words[:1] == [name]]
    build_app(chosen or COMMANDS)(prog_name="bmsd")


def _flush_output() -> None:
    """Left to Python's exit, a closed pipe or a full disk gives a stray message and code 120."""
    try:
        print(end="", flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        error.filename = "standard output"
        raise


def _refuse(message: str) -> NoReturn:
    print(f"bmsd: {message}", file=sys.stderr)
    sys.exit(2)

"""Gives back the memory that the daemon no longer uses. Without glibc, part of it does nothing."""

import asyncio
import ctypes
import gc
import linecache
from typing import NoReturn

_LIBC = ctypes.CDLL(None)
_M_ARENA_MAX = -8
_TRIM_SPACING_S = 10.0


def share_one_arena() -> None:
    """Call it before any thread starts: each would keep the memory that it has freed."""
    if hasattr(_LIBC, "gnu_get_libc_version"):
        _LIBC.mallopt(_M_ARENA_MAX, 1)


def end_start_up() -> None:
    # pydantic read source files, for the docstrings of fields.
    linecache.clearcache()
    gc.collect()
    # What is left lives for ever; a collection that skips it cannot delay a step.
    gc.freeze()
    _trim()


async def keep_trimmed() -> NoReturn:
    """The filter needs megabytes while it has many hypotheses, and little once it has settled."""
    while True:
        await asyncio.sleep(_TRIM_SPACING_S)
        _trim()


def _trim() -> None:
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)

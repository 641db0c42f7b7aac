"""Independent runs, spread over the cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import TypeVar

from rich.console import Console
from rich.progress import track

Job = TypeVar("Job")
Result = TypeVar("Result")


def map_jobs(function: Callable[[Job], Result], jobs: Sequence[Job], title: str) -> list[Result]:
    """Results in the order of the jobs, with a progress bar on a terminal."""
    console = Console(stderr=True)
    workers = min(len(os.sched_getaffinity(0)), len(jobs)) or 1
    pool = ProcessPoolExecutor(workers, mp_context=get_context("spawn"))
    try:
        results = pool.map(function, jobs)
        hidden = not console.is_terminal
        return list(
            track(results, title, len(jobs), console=console, transient=True, disable=hidden)
        )
    finally:
        pool.shutdown(cancel_futures=True)

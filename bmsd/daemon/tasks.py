"""The daemon's tasks and resources, which end in the reverse of the order of their start."""

import asyncio
from collections.abc import Coroutine
from contextlib import AsyncExitStack
from typing import Any

FAREWELL_S = 2.0
"""For each of the state file and the broker; both fit into the unit's TimeoutStopSec."""


class Tasks(AsyncExitStack):
    def __init__(self) -> None:
        super().__init__()
        self._tasks: list[asyncio.Task[Any]] = []

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        """The end of any such task ends the daemon."""
        task = asyncio.create_task(work)
        self._tasks.append(task)
        self.push_async_callback(_cancel, task)
        return task

    async def until_one_ends(self) -> None:
        """Raises what that task raised."""
        ended, _ = await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in ended:
            task.result()


async def _cancel(task: asyncio.Task[Any]) -> None:
    # Twice: a client that is cancelled may go on to wait for a frozen broker's goodbye.
    for patience_s in (0.5, 1.5):
        if task.cancel():
            await asyncio.wait([task], timeout=patience_s)

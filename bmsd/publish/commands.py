"""Turns a command's topic and payload into a call, and the outcome into a reply."""

import json
import logging
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from bmsd.errors import UserError
from bmsd.settings import suggest

log = logging.getLogger(__name__)

_MAX_PAYLOAD_BYTES = 64
_SWITCH = {"on": True, "true": True, "1": True, "off": False, "false": False, "0": False}


class Controls(Protocol):
    """Each raises UserError for a value outside the configured limits."""

    def set_enabled(self, enabled: bool) -> None: ...

    def set_soc_target(self, soc: float) -> None: ...

    def set_full_charge(self, wanted: bool) -> None: ...

    def set_current_limit(self, current_a: float) -> None: ...

    def set_soc(self, soc: float) -> None: ...

    def clear_faults(self) -> None: ...

    async def why_unsaved(self, with_estimate: bool) -> str | None:
        """Wait until the commands so far are on disk. None where they are; else the cause."""


class Reply(NamedTuple):
    command: str
    ok: bool
    message: str


def _switch(text: str) -> bool:
    if text.lower() not in _SWITCH:
        raise UserError(f"{text!r} is neither ON nor OFF")
    return _SWITCH[text.lower()]


def _number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise UserError(f"{text!r} is not a number; send a bare one, such as 0.8")
    return number


def _clear_faults(controls: Controls, text: str) -> None:
    # Deleting a retained message reaches its subscribers as an empty one.
    if not text:
        raise UserError("the payload is empty; send any text, such as PRESS")
    controls.clear_faults()


COMMANDS: dict[str, Callable[[Controls, str], None]] = {
    "charger": lambda controls, text: controls.set_enabled(_switch(text)),
    "soc_target": lambda controls, text: controls.set_soc_target(_number(text)),
    "full_charge": lambda controls, text: controls.set_full_charge(_switch(text)),
    "current_limit": lambda controls, text: controls.set_current_limit(_number(text)),
    "soc": lambda controls, text: controls.set_soc(_number(text)),
    "clear_faults": _clear_faults,
}


def obey(controls: Controls, command: str, payload: bytes) -> Reply:
    """Carry a command out at once, or refuse it."""
    command = command[:_MAX_PAYLOAD_BYTES]
    try:
        if command not in COMMANDS:
            raise UserError(f"unknown command; {suggest(command, COMMANDS)}")
        if len(payload) > _MAX_PAYLOAD_BYTES:
            raise UserError(f"the payload is longer than {_MAX_PAYLOAD_BYTES} bytes")
        text = payload.decode(errors="replace").strip()
        COMMANDS[command](controls, text)
    except UserError as error:
        log.warning("refused the command %r: %s", command, error)
        return Reply(command, False, str(error))
    log.info("command %s %r", command, text)
    return Reply(command, True, "done")


async def confirm(controls: Controls, reply: Reply) -> str:
    """The reply's payload, once it is known whether the command will outlast a restart."""
    if not reply.ok:
        return json.dumps(reply._asdict())
    if cause := await controls.why_unsaved(with_estimate=reply.command == "soc"):
        reply = reply._replace(message=f"in force, but not saved ({cause}): a restart undoes it")
        log.warning("the command %s is %s", reply.command, reply.message)
    return json.dumps(reply._asdict() | {"saved": cause is None})

"""The questions of `bmsd init`. A flag answers its question in advance."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from serial.tools.list_ports import comports

from bmsd.errors import UserError

AnswerT = TypeVar("AnswerT")

STABLE_PORTS = Path("/dev/serial/by-id")


class Interview:
    def __init__(self, flags: dict[str, Any], may_ask: bool) -> None:
        self._flags = flags
        self._may_ask = may_ask

    def will_ask(self, key: str) -> bool:
        return self._may_ask and self._flags.get(key) is None

    def get(
        self, key: str, question: str, read: Callable[[str], AnswerT], default: str | None = None
    ) -> AnswerT:
        """`read` raises UserError for a bad answer, which is then asked for again."""
        flag = f"--{key.replace('_', '-')}"
        while self.will_ask(key):
            try:
                typed = input(f"{question}{f' [{default}]' if default else ''}: ").strip()
            except (EOFError, RuntimeError):  # The second is a closed standard input.
                print()
                break
            try:
                if typed or default is not None:
                    return read(typed or default or "")
            except UserError as error:
                print(f"  {error}")
        given = default if self._flags.get(key) is None else str(self._flags[key])
        if given is None:
            raise UserError(f"{flag} is missing: {question[0].lower()}{question[1:]}")
        try:
            return read(given)
        except UserError as error:
            raise UserError(f"{flag}: {error}") from None


def serial_ports(stable_folder: Path = STABLE_PORTS) -> list[str]:
    """By the name that survives a reboot, where a port has one."""
    stable = sorted(stable_folder.glob("*"))
    known = {link.resolve() for link in stable}
    others = sorted(port.device for port in comports() if Path(port.device) not in known)
    return [*map(str, stable), *others]

"""Asks for what the flags of `bmsd init` have not answered in advance."""

import copy
import getpass
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, TypeVar

from serial.tools.list_ports import comports

from bmsd.cli.service.questions.answers import absolute_path, yes_or_no
from bmsd.errors import UserError
from bmsd.settings import Table
from bmsd_drivers.serial.names import stable_name

AnswerT = TypeVar("AnswerT")


class Interview:
    def __init__(self, flags: dict[str, Any], may_ask: bool, config_file: Path) -> None:
        self.secrets: dict[Path, str] = {}
        """What was typed, by the file that the configuration names for it."""
        self._flags = flags
        self._may_ask = may_ask
        self._config_file = config_file

    def flag(self, key: str) -> Any:
        return self._flags.get(key)

    def without(self, key: str) -> Self:
        """For a second question that the same flag would answer."""
        rest = copy.copy(self)
        rest._flags = self._flags | {key: None}
        return rest

    def unasked(self) -> Self:
        """For a setting that has a flag but is not worth a question."""
        quiet = copy.copy(self)
        quiet._may_ask = False
        return quiet

    def will_ask(self, key: str) -> bool:
        return self._may_ask and self.flag(key) is None

    def get(
        self, key: str, question: str, read: Callable[[str], AnswerT], default: str | None = None
    ) -> AnswerT:
        """`read` raises UserError for a bad answer, which is then asked for again."""
        flag = f"--{key.replace('_', '-')}"
        while self.will_ask(key):
            if (typed := self._ask(f"{question}{f' [{default}]' if default else ''}: ")) is None:
                break
            try:
                if typed.strip() or default is not None:
                    return read(typed.strip() or default or "")
            except UserError as error:
                print(f"  {error}")
        given = default if self.flag(key) is None else str(self.flag(key))
        if given is None:
            raise UserError(f"{flag} is missing: {question[0].lower()}{question[1:]}")
        try:
            return read(given)
        except UserError as error:
            raise UserError(f"{flag}: {error}") from None

    def agrees(self, key: str, question: str) -> bool:
        """Enter means yes, but where nobody answers, nothing is begun."""
        agrees = self.get(key, question, yes_or_no, "yes")
        return agrees and (self._may_ask or self.flag(key) is not None)

    def secret(self, key: str, question: str, suffix: str) -> Table:
        """The key that names the secret's file; none if it is left to the environment."""
        if file := self.flag(key):
            return {key: absolute_path(file)}
        typed = self._may_ask and self._ask(f"{question}: ", is_secret=True)
        if not typed:
            return {}
        file = self._config_file.with_name(f"{self._config_file.stem}.{suffix}")
        self.secrets[file] = typed
        return {key: file.name}

    def _ask(self, prompt: str, is_secret: bool = False) -> str | None:
        """None once the answers have run out; the rest then take their defaults."""
        try:
            if is_secret and is_at_terminal():
                return getpass.getpass(prompt)
            return input(prompt).removesuffix("\r")
        except (EOFError, RuntimeError):  # The second is a closed standard input.
            print()
            self._may_ask = False
            return None


def is_at_terminal() -> bool:
    return bool(sys.stdin and sys.stdin.isatty())


def serial_ports() -> list[str]:
    """First those with a name that survives a reboot, by that name."""
    devices = [Path(port.device) for port in comports()]
    names = {str(stable_name(device)): device for device in devices}
    return sorted(names, key=lambda name: (name == str(names[name]), name))

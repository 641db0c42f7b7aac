"""The optional extras, and the command that adds one to this installation."""

import os
import re
import shlex
import sys
import sysconfig
from importlib.metadata import requires
from importlib.util import find_spec

from bmsd.errors import UserError


def extra_requirements() -> dict[str, list[str]]:
    """The packages of each extra. One that takes in other extras leaves those out."""
    extras: dict[str, list[str]] = {}
    for line in requires("bmsd") or ():
        requirement, _, marker = line.partition(";")
        extra = re.search(r"""extra == ['"](.+?)['"]""", marker)
        if extra and not requirement.startswith("bmsd["):
            extras.setdefault(extra[1], []).append(requirement.strip())
    return extras


def missing_extra(extra: str, purpose: str) -> UserError:
    """`purpose` is what cannot work without it, such as `--plot`."""
    # The packages themselves: bmsd is on no index, where its name could be a stranger's.
    command = install_command(*extra_requirements()[extra])
    return UserError(f"{purpose} needs the extra `{extra}`; add it with: {command}")


def install_command(*requirements: str) -> str:
    """For the environment that bmsd runs in, whichever is active in the user's shell."""
    # Only uv makes environments without pip.
    command = [sys.executable, "-m", "pip", "install"]
    if find_spec("pip") is None:
        command = ["uv", "pip", "install", "--python", sys.executable]
    needs_root = "SUDO_USER" in os.environ or not os.access(sysconfig.get_path("purelib"), os.W_OK)
    return shlex.join(["sudo"] * needs_root + command + list(requirements))

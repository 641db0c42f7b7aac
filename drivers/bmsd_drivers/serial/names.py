"""Which name finds the same adapter again, when `ttyUSB0` comes back as `ttyUSB1`."""

import logging
import re
from contextlib import suppress
from pathlib import Path

log = logging.getLogger(__name__)

BY_ID = Path("/dev/serial/by-id")
BY_PATH = Path("/dev/serial/by-path")
# udev's name is usb-MAKER_PRODUCT[_SERIAL]-ifNN. A CH340 or a PL2303 has no serial number, and
# most CP2102 have 0001: the name then goes to whichever such adapter was plugged in last.
_SERIAL_NUMBER = re.compile(r"_((?=[A-Za-z]*\d)[A-Za-z0-9]{8,})-if\w\w(-port\d+)?$")
# Those that copies of the FT232R share.
_COPIED_SERIAL_NUMBERS = ("00000000", "A50285BI")


def stable_name(path: Path, drives_charger: bool = False) -> Path:
    """Call it while the port is open. An adapter with no number of its own is known by its socket.

    A link that the user gave is kept, unless it could lead a duty to another battery's board.
    """
    if path.is_symlink():
        if path.parent != BY_ID or _is_unique(path):
            return path
        by_socket = _link_to(path, BY_PATH) or path
        log.warning(
            "%s names every adapter of this kind; with two of them, set port to %s",
            path,
            by_socket if by_socket != path else f"its name in {BY_PATH}",
        )
        return by_socket if drives_charger else path
    by_id = _link_to(path, BY_ID)
    return by_id if by_id and _is_unique(by_id) else _link_to(path, BY_PATH) or path


def _is_unique(by_id: Path) -> bool:
    if not by_id.name.startswith("usb-"):
        return True
    found = _SERIAL_NUMBER.search(by_id.name)
    return found is not None and found[1] not in _COPIED_SERIAL_NUMBERS


def _link_to(path: Path, folder: Path) -> Path | None:
    with suppress(OSError):
        links = sorted(folder.iterdir())
        return next((link for link in links if link.resolve() == path.resolve()), None)
    return None

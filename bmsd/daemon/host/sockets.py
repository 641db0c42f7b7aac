"""Names in Linux's abstract socket namespace, which all users share and which needs no disk."""

import hashlib
import os


def socket_address(purpose: str, name: str) -> str:
    return f"\0bmsd/{purpose}/{hashlib.sha256(os.fsencode(name)).hexdigest()[:32]}"

"""What systemd/install.sh and bmsd-repair run, where no `bmsd` command works."""

import os
import sys
from pathlib import Path

from bmsd.errors import UserError
from bmsd.install.service import SYSTEM, install

try:
    install(Path(os.environ.get("DESTDIR") or SYSTEM).absolute())
except (UserError, OSError) as error:
    print(f"bmsd: {error}", file=sys.stderr)
    sys.exit(2)

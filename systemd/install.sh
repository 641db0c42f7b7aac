#!/usr/bin/env bash
# `bmsd install` from a clone, with nothing installed yet. It is safe to run again, and it keeps
# the configuration and the saved state. With DESTDIR set, it touches nothing outside that folder.
set -euo pipefail

python=${PYTHON:-python3}
fail() {
    echo "install.sh: $1" >&2
    exit 2
}

[ -n "${DESTDIR:-}" ] || [ "$(id -u)" = 0 ] || fail "run it as root: sudo $0"
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "bmsd needs Python 3.11 or later (Raspberry Pi OS Bookworm has it)"

PYTHONPATH=$(cd "$(dirname "$0")/.." && pwd) exec "$python" -B -P -m bmsd.install

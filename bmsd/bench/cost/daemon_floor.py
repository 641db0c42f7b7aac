"""The least that any daemon must do, to show the machine's share: wake for a line, write a file.

python -m bmsd.bench.cost.daemon_floor PORT FILE
"""

import sys
from pathlib import Path


def answer(port: Path, duty_file: Path) -> None:
    with port.open("rb", buffering=0) as lines:
        while lines.read(4096):
            with duty_file.open("r+b", buffering=0) as duty:
                duty.write(b"1\n")


if __name__ == "__main__":
    answer(*map(Path, sys.argv[1:]))

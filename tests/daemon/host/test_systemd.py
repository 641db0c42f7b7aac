import logging
import os
import shutil
import socket
import subprocess

import pytest

from bmsd.daemon.journal import background_logging
from tests.daemon.rigs import serial_config
from tests.support import BMSD, ROOT, Daemon, require

UNITS = ROOT / "systemd"


@pytest.mark.parametrize("abstract", [False, True])
def test_it_reports_ready_feeds_the_watchdog_and_reports_stopping(tmp_path, abstract):
    address = f"@bmsd-test-{os.getpid()}" if abstract else str(tmp_path / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address.replace("@", "\0"))
        manager.settimeout(60)
        environment = {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "200000"}
        # There is no such port: a missing sensor is no reason to be killed and restarted.
        with Daemon(tmp_path, serial_config(tmp_path / "none"), environment) as daemon:
            assert [manager.recv(99) for _ in range(4)] == [b"READY=1"] + [b"WATCHDOG=1"] * 3
            daemon.process.terminate()
            while (message := manager.recv(99)) == b"WATCHDOG=1":
                pass
            assert message == b"STOPPING=1"
            assert daemon.process.wait(30) == 0


def test_systemd_accepts_the_units(tmp_path):
    require(shutil.which("systemd-analyze"), "systemd is not installed")
    for name in ("bmsd.service", "bmsd@.service"):
        text = (UNITS / name).read_text().replace("/opt/bmsd/bin/bmsd", BMSD)
        (tmp_path / name).write_text(text)
    units = [tmp_path / "bmsd.service", tmp_path / "bmsd@shed.service"]
    result = subprocess.run(
        ["systemd-analyze", "verify", "--recursive-errors=no", *units],
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stderr) == (0, "")


def test_the_unit_is_the_template_with_the_name_bmsd():
    def settings(name):
        lines = (UNITS / name).read_text().replace("%i", "bmsd").splitlines()
        return [line for line in lines if not line.startswith(("#", "Description"))]

    assert settings("bmsd.service") == settings("bmsd@.service")


def test_the_journal_gets_priorities_and_a_flapping_fault_is_cut_short(monkeypatch, capfd):
    monkeypatch.setenv("JOURNAL_STREAM", "1:1")
    with background_logging():
        for _ in range(1000):
            logging.getLogger("bmsd").error("fault")
        logging.getLogger("bmsd").info("other news")
    lines = capfd.readouterr().err.splitlines()
    assert (lines[0], lines[-1], len(lines)) == ("<3>fault", "<6>other news", 11)

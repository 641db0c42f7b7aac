"""Serial sources and the serial output, on a pseudo-terminal."""

import errno
import itertools
import os
import re
import tty

import pytest

from bmsd_drivers.serial import names
from bmsd_drivers.serial.output import SerialOutputSettings, duty_line
from tests.daemon.rigs import serial_config
from tests.drivers.source_rigs import (
    buck_current_a,
    readings,
    running,
    source,
    steps_s,
    vedirect_block,
)
from tests.support import Daemon, SerialRig, Subscriber, run_bmsd, wait_for

STATE, AVAILABILITY = "bmsd/shed/state", "bmsd/shed/availability"


@pytest.fixture
def terminal():
    """The device's end, which reads nothing, and the port's name."""
    near, far = os.openpty()
    tty.setraw(far)
    yield near, os.ttyname(far)
    os.close(near)
    os.close(far)


def duties_ppm(rig):
    return [int(ppm) for ppm in re.findall(rb"D,(\d+)\*[0-9A-F]{2}\n", bytes(rig.received))]


def test_a_flood_of_lines_arrives_whole_and_in_order(terminal):
    device, port = terminal
    link = source("serial", port=port)
    with running(link) as samples:
        wait_for(lambda: link.connected)
        with open(device, "wb", closefd=False) as stream:
            stream.write(b"Booting...\r\n" + b"".join(b"%d,3.7,25\r\n" % n for n in range(20_000)))
        wait_for(lambda: len(samples) >= 20_000)
    assert [sample.current_a for sample in samples] == list(range(20_000))
    assert min(steps_s(samples)) > 0


def test_vedirect_blocks_arrive_through_the_port(terminal):
    device, port = terminal
    link = source("vedirect", port=port)
    block = vedirect_block(V=13250, I=-4200)
    with running(link) as samples:
        wait_for(lambda: link.connected)
        os.write(device, block[9:] + block + vedirect_block(H1=0) + block)
        wait_for(lambda: len(samples) >= 2)
    assert readings(samples) == [(-4.2, 13.25, None)] * 2


def test_an_adapter_named_by_its_number_is_found_again_under_another(tmp_path, monkeypatch):
    monkeypatch.setattr(names, "BY_ID", tmp_path)
    (tmp_path / "other").mkdir()
    with SerialRig(tmp_path / "other", "2,3.7,25") as second:
        first = SerialRig(tmp_path, "1,3.7,25")
        with running(source("serial", port=first.port.resolve())) as samples:
            with first:
                wait_for(lambda: samples)
                first.port.unlink()
            first.port.symlink_to(second.port.resolve())
            wait_for(lambda: samples[-1].current_a == 2)
    assert [sample.current_a for sample in samples if sample.after_gap] == [2]


def test_a_port_in_use_and_lines_that_never_fit_are_each_named_once(tmp_path, caplog):
    with SerialRig(tmp_path, "1;3.7;25") as rig:
        link = source("serial", port=rig.port)
        with running(link):
            wait_for(lambda: link.connected)
            with running(source("serial", port=rig.port)):
                wait_for(lambda: "in use by another program" in caplog.text)
            wait_for(lambda: "check fields and delimiter" in caplog.text)
            garbled = link.counters["garbled"]
            wait_for(lambda: link.counters["garbled"] > garbled + 6)
    assert caplog.text.count("in use") == caplog.text.count("check fields") == 1


def test_stamps_in_the_wrong_unit_are_named_in_the_log(tmp_path, caplog):
    stamps = itertools.count(step=1000)
    with (
        SerialRig(tmp_path, lambda: f"{next(stamps)},1,3.7", rate_hz=100) as rig,
        running(source("serial", port=rig.port, fields=["time_s", "current_a", "voltage_v"])),
    ):
        wait_for(lambda: "check the time stamp's unit" in caplog.text)


@pytest.mark.parametrize(
    ("duty", "line"),
    [
        (0.25, b"D,250000*6F\n"),
        (1, b"D,1000000*59\n"),
        (1.5, b"D,0*58\n"),
        (-0.1, b"D,0*58\n"),
        (float("nan"), b"D,0*58\n"),
    ],
)
def test_the_duty_line_is_parts_per_million_and_nonsense_is_zero(duty, line):
    assert duty_line(duty) == line


def test_a_device_that_does_not_read_is_an_error_and_not_a_wait(terminal):
    link = source("serial", port=terminal[1])
    output = SerialOutputSettings().create(link)
    output.write(0.0)
    with pytest.raises(OSError, match="not open"):
        output.write(0.5)
    with running(link):
        wait_for(lambda: link.connected)
        with pytest.raises(OSError, match="does not read") as failure:
            [output.write(0.5) for _ in range(1_000_000)]
    assert failure.value.errno == errno.ENOBUFS


def test_a_pulled_cable_means_offline_and_duty_0_until_the_adapter_is_back(tmp_path, broker):
    noise = itertools.cycle((0, 1, -1))
    charger = "[charger]\ndriver = 'serial'\nsupply_v = 12\ncurrent_a = 1"
    config = serial_config(tmp_path / "tty", broker.port, charger)

    def board(folder):
        def line():
            current_a = buck_current_a(duties_ppm(rig), 12, 3.7, 0.5) + next(noise) / 1000
            return f"{current_a:.4f},{3.7 + 0.04 * current_a:.4f},25"

        rig = SerialRig(folder, None)
        rig.line = line
        return rig

    with Subscriber(broker.port) as heard, Daemon(tmp_path, config) as daemon:
        daemon.wait_for_log("no such port")
        with board(tmp_path) as rig:
            wait_for(lambda: any(duties_ppm(rig)))
            wait_for(lambda: heard.texts(STATE))
            old_name = rig.port.resolve()
            # Made now, so that it cannot get the same number.
            (tmp_path / "new").mkdir()
            replugged = board(tmp_path / "new")
            rig.port.unlink()
        with replugged:
            wait_for(lambda: "stale" in heard.documents(STATE)[-1]["faults"])
            assert heard.documents(STATE)[-1]["charger"]["duty"] == 0
            wait_for(lambda: heard.texts(AVAILABILITY)[-1] == "offline")

            rig.port.symlink_to(replugged.port.resolve())
            assert rig.port.resolve() != old_name
            wait_for(lambda: any(duties_ppm(replugged)))
            assert duties_ppm(replugged)[0] == 0
            wait_for(lambda: heard.texts(AVAILABILITY)[-1] == "online")
            assert heard.documents(STATE)[-1]["counters"]["reconnects"] == 1

            daemon.process.kill()
            assert run_bmsd("safe-off", "--config", daemon.config).returncode == 0
            wait_for(lambda: replugged.received.endswith(b"\n\nD,0*58\n"))
    assert "Traceback" not in daemon.log

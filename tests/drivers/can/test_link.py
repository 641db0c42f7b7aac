"""The `can` source and output: on the virtual bus, a stand-in socket, and a serial adapter."""

import itertools
import re
import socket
import struct
from functools import reduce
from operator import xor

import can
import pytest
from can.interfaces.socketcan import socketcan

from bmsd.errors import UserError
from bmsd_drivers.can.output import CanOutputSettings
from tests.drivers.source_rigs import (
    buck_current_a,
    ivt_frame,
    low_voltage_frame,
    running,
    settings,
    source,
    steps_s,
)
from tests.support import Daemon, SerialRig, Subscriber, wait_for

STATE, AVAILABILITY = "bmsd/shed/state", "bmsd/shed/availability"
ERROR_FLAG, BUS_OFF = 0x20000000, 0x40


@pytest.fixture
def virtual(request):
    """The device's end of a virtual bus, and the keys that reach it."""
    keys = {"interface": "virtual", "channel": request.node.name}
    with can.Bus(**keys, ignore_config=True) as bus:
        yield bus, keys


def duty_ppm(data):
    assert len(data) == 8
    assert (data[5], data[6], reduce(xor, data)) == (1, 0, 0)
    return int.from_bytes(data[:4], "little")


def test_frames_from_a_bus_become_samples_in_order(virtual):
    device, keys = virtual
    link = source("can", preset="ivt-s", stale_after_s=60, **keys)
    with running(link) as samples:
        wait_for(lambda: link.connected)
        for number in range(2000):
            if number % 3 == 0:
                device.send(ivt_frame(1, 50_000))
            device.send(ivt_frame(0, 1000 * number))
        wait_for(lambda: len(samples) >= 2000)
    assert [sample.current_a for sample in samples] == pytest.approx(range(2000))
    assert min(steps_s(samples)) > 0


def test_a_bus_that_falls_silent_is_opened_again(virtual, caplog, monkeypatch):
    device, keys = virtual
    opened, open_bus = [], can.Bus
    monkeypatch.setattr(can, "Bus", lambda *a, **k: opened.append(a) or open_bus(*a, **k))
    with running(source("can", preset="sma", stale_after_s=0.1, **keys)) as samples:
        wait_for(lambda: len(opened) >= 2)
        wait_for(lambda: device.send(low_voltage_frame(5000, 10)) or samples)
    assert "no frame 0x356 for 0.2 s" in caplog.text


class _StandIn(socket.socket):
    """A local datagram socket that takes a CAN socket's options, for kernels with no CAN."""

    def setsockopt(self, level, *option):
        if level == socket.SOL_SOCKET:
            super().setsockopt(level, *option)

    def bind(self, address):
        pass


def test_socketcan_is_opened_again_after_bus_off(monkeypatch, caplog):
    devices = []

    def create_socket():
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        devices.append(theirs)
        return _StandIn(fileno=ours.detach())

    def send(can_id, data):
        devices[-1].send(struct.pack("=IB3x8s", can_id, len(data), bytes(data)))

    monkeypatch.setattr(socketcan, "create_socket", create_socket)
    link = source("can", preset="sma", stale_after_s=60)
    with running(link) as samples:
        wait_for(lambda: link.connected)
        send(ERROR_FLAG | 0x04, bytes(8))
        send(0x356, low_voltage_frame(5000, 10).data)
        wait_for(lambda: samples)
        assert len(devices) == 1
        send(ERROR_FLAG | BUS_OFF, bytes(8))
        wait_for(lambda: len(devices) == 2 and link.connected)
        send(0x356, low_voltage_frame(5000, 10).data)
        wait_for(lambda: len(samples) == 2)
    for device in devices:
        device.close()
    assert [sample.after_gap for sample in samples] == [False, True]
    assert "bus-off" in caplog.text
    assert (link.counters["error_frames"], link.counters["reconnects"]) == (2, 1)


def test_duty_frames_start_and_end_at_zero_and_count_up(virtual):
    device, keys = virtual
    link = source("can", preset="sma", stale_after_s=60, **keys)
    output = CanOutputSettings(can_id=0x123).create(link)
    output.open()
    with running(link):
        frames = [device.recv(30)]
        output.write(0.375)
        output.close()
    frames += [device.recv(30), device.recv(30)]
    assert [duty_ppm(frame.data) for frame in frames] == [0, 375_000, 0]
    assert [frame.data[4] for frame in frames] == [0, 1, 2]
    assert {(frame.arbitration_id, frame.is_extended_id) for frame in frames} == {(0x123, False)}
    with pytest.raises(OSError, match="not open"):
        output.write(0.1)


def test_safe_off_sends_zero_with_more_than_one_counter(virtual):
    device, keys = virtual
    CanOutputSettings().safe_off(settings("can", preset="sma", **keys))
    frames = list(iter(lambda: device.recv(0), None))
    assert {duty_ppm(frame.data) for frame in frames} == {0}
    assert len({frame.data[4] for frame in frames}) > 1


def test_the_duty_frame_cannot_take_the_id_of_a_reading():
    with pytest.raises(UserError, match="0x356 carries readings"):
        CanOutputSettings(can_id=0x356).create(source("can", preset="sma"))


def test_the_daemon_charges_over_a_can_adapter_and_survives_its_loss(tmp_path, broker):
    noise = itertools.cycle((0, 1))
    config = f"""
        name = "shed"
        battery = {{ cell = "lfp", capacity_ah = 100, series = 4 }}
        charger = {{ driver = "can", supply_v = 24, current_a = 20 }}
        mqtt = {{ port = {broker.port}, interval_s = 0.05 }}
        [source]
        driver = "can"
        preset = "pylontech"
        interface = "slcan"
        channel = "{tmp_path / "tty"}"
        options = {{ sleep_after_open = 0 }}
    """

    def adapter():
        def line():
            tenths_a = round(10 * buck_current_a(duties(rig), 24, 13.1, 0.1)) + next(noise)
            data = low_voltage_frame(1310 + tenths_a // 10, tenths_a, 250).data
            # The rig adds a line feed; the first carriage return keeps that off the next frame.
            return f"\rt3566{data.hex()}\r"

        rig = SerialRig(tmp_path, None)
        rig.line = line
        return rig

    def duties(rig):
        found = re.findall(rb"t6208([0-9A-F]{16})\r", bytes(rig.received))
        return [duty_ppm(bytes.fromhex(text.decode())) for text in found]

    with Subscriber(broker.port) as heard, Daemon(tmp_path, config) as daemon:
        with adapter() as rig:
            wait_for(lambda: any(duties(rig)) and heard.texts(STATE))
            rig.port.unlink()
        wait_for(lambda: "stale" in heard.documents(STATE)[-1]["faults"])
        assert heard.documents(STATE)[-1]["charger"]["duty"] == 0
        wait_for(lambda: heard.texts(AVAILABILITY)[-1] == "offline")
        with adapter() as rig:
            wait_for(lambda: any(duties(rig)))
            assert duties(rig)[0] == 0
            assert daemon.stop() == 0
            wait_for(lambda: duties(rig)[-1] == 0)
    assert "Traceback" not in daemon.log

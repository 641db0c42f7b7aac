"""`bmsd run` with the contract's configuration, a pseudo-terminal and a sysfs-like directory."""

import itertools
import json
import re
import signal
import time

import pytest

from bmsd_drivers.serial.output import duty_line
from tests.charging.rig import make_channel, make_chip
from tests.support import Daemon, SerialRig, Subscriber, run_bmsd, wait_for

CONFIG = """
name = "shed"
[battery]
cell = "panasonic-18650pf"
[source]
driver = "serial"
port = "tty"
[charger]
supply_v = 12.0
current_a = 1.45
"""
PWM_CONFIG = CONFIG + 'driver = "sysfs-pwm"\nchip = "pwmchip0"\nchannel = 0\n'


class Bench:
    """An ideal converter into a 3.7 V cell through 0.1 Ω, set by the duty file."""

    def __init__(self, folder):
        self.channel = make_channel(make_chip(folder))
        self.idle_v, self.current_a = 3.7, 0.0
        self.last_sample_s = time.monotonic()
        self._noise = itertools.cycle([0.0, 0.002, -0.001])

    @property
    def duty(self):
        return int((self.channel / "duty_cycle").read_text().split()[0]) / 40_000

    def line(self):
        self.current_a = max(12 * self.duty - self.idle_v, 0) / 0.1
        self.last_sample_s, noise = time.monotonic(), next(self._noise)
        voltage_v = self.idle_v + 0.03 * self.current_a
        return f"{self.current_a + noise:.3f},{voltage_v + noise:.3f},25.0"


@pytest.fixture
def bench(tmp_path):
    bench = Bench(tmp_path)
    with SerialRig(tmp_path, bench.line) as bench.rig:
        yield bench


def test_it_charges_and_the_duty_is_0_within_3_s_of_the_last_sample_and_after_sigterm(
    tmp_path, bench
):
    with Daemon(tmp_path, PWM_CONFIG) as daemon:
        wait_for(lambda: 1.3 < bench.current_a < 1.6, timeout_s=60)
        assert (bench.channel / "enable").read_text() == "1\n"

        bench.rig.line = None
        wait_for(lambda: bench.duty == 0)
        # The file's own time, so that a late poll on a busy machine does not count.
        zeroed_ago_s = time.time() - (bench.channel / "duty_cycle").stat().st_mtime
        assert time.monotonic() - zeroed_ago_s - bench.last_sample_s < 3

        bench.rig.line = bench.line
        wait_for(lambda: bench.duty > 0)
        assert daemon.stop() == 0
        assert bench.duty == 0


def test_after_kill_9_safe_off_zeroes_the_duty_even_with_a_broken_configuration(tmp_path, bench):
    with Daemon(tmp_path, PWM_CONFIG) as daemon:
        wait_for(lambda: bench.duty > 0.1, timeout_s=60)
    assert bench.duty > 0

    daemon.config.write_text(PWM_CONFIG.replace("panasonic", "gone").replace("1.45", '"much"'))
    assert run_bmsd("safe-off", "--config", daemon.config).returncode == 0
    assert bench.duty == 0
    assert (bench.channel / "enable").read_text() == "1\n"


def test_a_latched_fault_is_published_outlasts_a_kill_and_is_cleared_by_a_command(
    tmp_path, bench, broker
):
    config = f"{PWM_CONFIG}[mqtt]\nport = {broker.port}\ninterval_s = 0.1\ncommands = true\n"
    with Daemon(tmp_path, config):
        bench.idle_v = 4.4
        state = tmp_path / "shed.json"
        wait_for(lambda: state.exists() and "pack_overvoltage" in state.read_text(), timeout_s=60)
    bench.idle_v = 3.7

    with Subscriber(broker.port) as heard, Daemon(tmp_path, config):

        def states():
            return heard.documents("bmsd/shed/state")

        wait_for(lambda: len(states()) > 12, timeout_s=60)
        assert all("pack_overvoltage" in state["faults"] for state in states())
        assert bench.duty == 0

        heard.publish("bmsd/shed/command/clear_faults", "PRESS")
        wait_for(lambda: bench.duty > 0)

        # SOC can be set, but never above 1, and does not pass 1 while current goes in.
        for soc in ("1.2", "1"):
            heard.publish("bmsd/shed/command/soc", soc)
        wait_for(lambda: states()[-1]["soc"] > 0.9)
        wait_for(lambda: len(heard.texts("bmsd/shed/reply")) == 3)
        assert [json.loads(text)["ok"] for text in heard.texts("bmsd/shed/reply")] == [1, 0, 1]
        assert all(0 <= state["soc"] <= 1 for state in states())


def test_a_failed_write_is_a_fault_and_the_charge_starts_softly_again(tmp_path, bench):
    bench.rig.line = "0.0,3.7,25.0"
    with Daemon(tmp_path, PWM_CONFIG) as daemon:
        wait_for(lambda: bench.duty > 0.2, timeout_s=60)
        away = bench.channel.rename(tmp_path / "away")
        daemon.wait_for_log("fault: output_failed")
        away.rename(bench.channel)
        wait_for(lambda: bench.duty == 0)
        wait_for(lambda: bench.duty > 0)


def test_the_serial_output_sends_rising_duties_and_ends_on_0(tmp_path):
    with SerialRig(tmp_path) as rig, Daemon(tmp_path, CONFIG + 'driver = "serial"') as daemon:
        wait_for(lambda: re.search(rb"D,2\d{5}\*", bytes(rig.received)), timeout_s=60)
        assert daemon.stop() == 0
        wait_for(lambda: rig.received.endswith(duty_line(0)))
        assert rig.received.lstrip().startswith(duty_line(0))


def test_a_daemon_that_was_held_up_sends_the_0_that_arms_the_board_again(tmp_path):
    with SerialRig(tmp_path) as rig, Daemon(tmp_path, CONFIG + 'driver = "serial"') as daemon:
        wait_for(lambda: re.search(rb"D,1\d{5}\*", bytes(rig.received)), timeout_s=60)
        daemon.process.send_signal(signal.SIGSTOP)
        time.sleep(1.3)
        before = len(rig.received)
        daemon.process.send_signal(signal.SIGCONT)
        wait_for(lambda: rig.received[before:].count(b"D,") > 5)
        assert duty_line(0) in rig.received[before:]

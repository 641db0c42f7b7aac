import json

import pytest

from bmsd.daemon.state import downtime
from bmsd.daemon.state.downtime import Downtime, Moment, Timing
from tests.daemon.rigs import serial_config
from tests.support import Daemon, SerialRig, Subscriber, wait_for

WEEKS_S = 21 * 86_400.0


class Pi:
    """Its clock stands still while it is off. Each sample returns the downtime that is counted."""

    def __init__(self, monkeypatch):
        self.wall_s, self.uptime_s, self.asleep_s, self.boots = 1.8e9, 5000.0, 0.0, 1
        monkeypatch.setattr(downtime, "now", self._now)
        monkeypatch.setattr(downtime, "suspended_s", lambda: self.asleep_s)
        self.watch = Downtime(Timing(last_sample=None))
        assert self.sample() == 0

    def _now(self):
        return Moment(self.wall_s, self.uptime_s, str(self.boots))

    def wait(self, duration_s):
        self.wall_s += duration_s
        self.uptime_s += duration_s

    def sample(self, is_accepted=True):
        self.wait(1)
        counted_s = self.watch.uncounted_s()
        if is_accepted:
            self.watch.note_accepted_sample()
        return counted_s

    def restart(self):
        saved = json.loads(json.dumps(self.watch.timing.save()))
        self.watch = Downtime(Timing.model_validate(saved))

    def reboot(self):
        self.uptime_s, self.asleep_s, self.boots = 0.0, 0.0, self.boots + 1
        self.wait(29)
        self.restart()


@pytest.fixture
def pi(monkeypatch):
    return Pi(monkeypatch)


@pytest.mark.parametrize("step_s", [-1e8, 0, 1e8])
def test_within_one_boot_the_wall_clock_does_not_count(pi, step_s):
    pi.wall_s += step_s
    assert pi.sample() == 0
    pi.wait(59)
    pi.wall_s += step_s
    pi.restart()
    assert [pi.sample(), pi.sample()] == [60, 0]


def test_a_clock_that_is_right_at_the_start_counts_once(pi):
    pi.reboot()
    pi.wall_s += WEEKS_S
    assert [pi.sample(), pi.sample()] == [WEEKS_S + 30, 0]


@pytest.mark.parametrize("behind_s", [0, 3000, 1.7e9])
def test_the_rest_is_counted_when_the_clock_is_set_and_no_later_step_is(pi, behind_s):
    pi.wall_s -= behind_s
    pi.reboot()
    assert pi.sample() == 300
    pi.wait(7200)
    assert pi.sample() == 0
    pi.wall_s += behind_s + WEEKS_S
    assert 300 + pi.sample() == WEEKS_S + 30
    pi.wall_s += 86_400
    assert pi.sample() == 0
    pi.restart()
    assert pi.sample() == 1


@pytest.mark.parametrize("step_s", [-4000, -2, 2, 200])
def test_an_ordinary_correction_is_no_downtime(pi, step_s):
    pi.wall_s += 7200
    pi.reboot()
    pi.sample()
    pi.wall_s += step_s
    assert pi.sample() == 0


@pytest.mark.parametrize("interruption", [Pi.restart, Pi.reboot])
@pytest.mark.parametrize("set_while_stopped", [False, True])
def test_a_restart_before_the_clock_is_set_loses_nothing(pi, interruption, set_while_stopped):
    pi.reboot()
    counted_s = pi.sample()
    interruption(pi)
    counted_s += 0 if set_while_stopped else pi.sample()
    pi.wall_s += WEEKS_S
    assert counted_s + pi.sample() + pi.sample() == pytest.approx(WEEKS_S, abs=600)


def test_downtime_that_no_accepted_sample_took_in_is_counted_again(pi):
    pi.reboot()
    pi.sample()
    pi.wall_s += WEEKS_S
    pi.sample(is_accepted=False)
    pi.restart()
    assert pi.sample() == pytest.approx(WEEKS_S, abs=300)


def test_a_suspend_counts_once_and_is_not_the_clock_being_set(pi):
    pi.reboot()
    pi.sample()
    pi.wait(7200)
    pi.asleep_s += 7200
    assert [pi.sample(), pi.sample()] == [7200, 0]
    pi.wall_s += WEEKS_S
    assert pi.sample() == pytest.approx(WEEKS_S, abs=300)


@pytest.mark.parametrize("since_boot", [lambda pi: pi.watch.forget(), lambda pi: pi.wait(3e6)])
def test_a_set_soc_or_a_month_of_watching_settles_it(pi, since_boot):
    pi.reboot()
    pi.sample()
    since_boot(pi)
    pi.wall_s += WEEKS_S
    assert pi.sample() == 0


def test_the_daemon_widens_sigma_when_the_clock_is_set(tmp_path, broker):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, time\nwall, clock = time.time, time.clock_gettime\n"
        f"time.time = lambda: wall() + {WEEKS_S} * os.path.exists('clock-is-set')\n"
        "booted = clock(time.CLOCK_BOOTTIME) - 30\n"
        "time.clock_gettime = lambda which: clock(which) - booted\n"
    )

    def sigma():
        count = len(heard.texts("bmsd/shed/state"))
        return wait_for(lambda: heard.documents("bmsd/shed/state")[count + 3 :])[0]["soc_sigma"]

    environment, path = {"PYTHONPATH": str(tmp_path)}, tmp_path / "shed.json"
    with SerialRig(tmp_path, "0.0,3.30,25.0") as rig, Subscriber(broker.port) as heard:
        config = serial_config(rig.port, broker.port, mqtt="interval_s = 0.05\ncommands = true")
        config = config.replace('"panasonic-18650pf"', '"lfp"\ncapacity_ah = 280')
        with Daemon(tmp_path, config, environment) as daemon:
            sigma()
            heard.publish("bmsd/shed/command/soc", "0.6")
            wait_for(lambda: heard.texts("bmsd/shed/reply"))
            assert daemon.stop() == 0
        saved = json.loads(path.read_text())
        saved["last_sample"]["boot_id"] = "an earlier boot"
        path.write_text(json.dumps(saved))
        with Daemon(tmp_path, config, environment) as daemon:
            daemon.wait_for_log("samples are arriving")
            before = sigma()
            (tmp_path / "clock-is-set").touch()
            daemon.wait_for_log("not watched for 50")
            assert sigma() > 1.5 * before

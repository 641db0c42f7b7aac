"""One daemon to an output, however two configurations name it."""

import pytest

from bmsd.daemon.host.locks import OutputInUseError, OutputLock
from bmsd_drivers.board.sysfs_pwm import SysfsPwmSettings
from bmsd_drivers.can.output import CanOutputSettings
from bmsd_drivers.serial.output import SerialOutputSettings
from tests.charging.rig import make_channel, make_chip
from tests.daemon.rigs import serial_config
from tests.drivers.source_rigs import settings
from tests.support import Daemon


def collide(first, second):
    locks = [OutputLock(*first), OutputLock(*second)]
    locks[0].take()
    try:
        locks[1].take()
    except OutputInUseError:
        assert not locks[1].is_held
        return True
    finally:
        for lock in locks:
            lock.release()
    return False


def test_a_second_daemon_exits_with_2_and_leaves_the_output_alone(tmp_path):
    channel = make_channel(make_chip(tmp_path))
    charger = f"[charger]\ndriver='sysfs-pwm'\nchip='{channel.parent}'\nsupply_v=12\ncurrent_a=1"
    config = serial_config("none", extra=charger)
    (other := tmp_path / "other").mkdir()
    with Daemon(tmp_path, config) as first:
        first.wait_for_log("watches")
        (channel / "duty_cycle").write_text("777\n")
        with Daemon(other, config.replace("shed", "van")) as second:
            assert second.process.wait(60) == 2
            assert "another bmsd is already running on this charger" in second.log
        assert (channel / "duty_cycle").read_text() == "777\n"


def test_a_pwm_channel_is_one_output_under_any_name(tmp_path):
    chip = make_chip(tmp_path)
    (chip / "device").symlink_to("../../fe20c000.pwm")
    (tmp_path / "link").symlink_to(chip)

    def pwm(folder, channel=0):
        return SysfsPwmSettings(chip=folder, channel=channel), None

    assert collide(pwm(chip), pwm(tmp_path))
    assert collide(pwm(chip), pwm(tmp_path / "link"))
    assert collide(pwm(tmp_path / "absent"), pwm(tmp_path / "absent"))
    assert not collide(pwm(chip), pwm(chip, channel=1))


def test_a_board_is_known_by_its_port_or_by_its_bus_and_id(tmp_path):
    def board(name):
        return SerialOutputSettings(), settings("serial", port=tmp_path / name)

    def node(can_id):
        bus = settings("can", preset="sma", channel=str(tmp_path))
        return CanOutputSettings(can_id=can_id), bus

    (tmp_path / "by-id").symlink_to(tmp_path / "tty0")
    assert collide(board("tty0"), board("by-id"))
    assert not collide(board("tty0"), board("tty1"))
    assert collide(node(0x620), node(0x620))
    assert not collide(node(0x620), node(0x621))


def test_a_chip_that_appears_late_goes_to_one_daemon(tmp_path):
    locks = [
        OutputLock(SysfsPwmSettings(chip=chip), None) for chip in (tmp_path, tmp_path / "pwmchip0")
    ]
    for lock in locks:
        lock.take()
    (make_chip(tmp_path) / "device").symlink_to("../../fe20c000.pwm")
    with pytest.raises(OutputInUseError):
        locks[0].take()
    assert [lock.is_held for lock in locks] == [False, True]
    for lock in locks:
        lock.release()

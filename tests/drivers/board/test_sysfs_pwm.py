"""The sysfs output, on a directory laid out like sysfs and against the kernel's own checks."""

import errno
import math
import threading

import pytest

from bmsd_drivers.board import sysfs_pwm
from bmsd_drivers.board.sysfs_pwm import SysfsPwmSettings
from tests.charging.rig import make_channel, make_chip
from tests.support import wait_for


def values(channel):
    return {path.name: path.read_text() for path in channel.iterdir()}


@pytest.fixture
def kernel_checks(monkeypatch):
    """Refuse what drivers/pwm/core.c refuses, and a pin that is made active."""
    put = sysfs_pwm._put

    def checked_put(path, value, **how):
        state = {name: text.strip() for name, text in values(path.parent).items()}
        was_enabled, state[path.name] = state["enable"] == "1", str(value)
        if not 0 < int(state["period"]) >= int(state["duty_cycle"]):
            raise OSError(errno.EINVAL, "Invalid argument")
        if path.name == "polarity" and was_enabled:
            raise OSError(errno.EBUSY, "Device or resource busy")
        assert (state["enable"], state["polarity"]) != ("1", "inversed")
        if path.name == "enable" and value:
            assert state["duty_cycle"] == "0"
        put(path, value, **how)

    monkeypatch.setattr(sysfs_pwm, "_put", checked_put)


@pytest.mark.parametrize(
    "left",
    [
        {},
        {"period": 1_000_000, "duty_cycle": 900_000, "enable": 1},
        {"period": 1000, "duty_cycle": 500, "enable": 1, "polarity": "inversed"},
    ],
)
def test_any_channel_is_taken_over_at_duty_0_and_left_enabled(tmp_path, kernel_checks, left):
    channel = make_channel(make_chip(tmp_path), **left)
    output = SysfsPwmSettings(chip=channel.parent).create(None)
    off = {"period": "40000\n", "duty_cycle": "0\n", "enable": "1\n", "polarity": "normal\n"}

    output.open()
    assert values(channel) == off
    output.write(0.3125)
    assert values(channel) == off | {"duty_cycle": "12500\n"}
    output.close()
    assert values(channel) == off


@pytest.mark.parametrize("duty", [math.nan, -0.1, 1.1, math.inf])
def test_what_is_not_a_duty_is_written_as_0(tmp_path, duty):
    channel = make_channel(make_chip(tmp_path))
    output = SysfsPwmSettings(chip=channel.parent).create(None)
    output.open()
    output.write(0.5)
    output.write(duty)
    assert values(channel)["duty_cycle"] == "0\n"


def test_a_duty_leaves_nothing_of_a_longer_one_in_an_ordinary_file(tmp_path):
    channel = make_channel(make_chip(tmp_path))
    output = SysfsPwmSettings(chip=channel.parent).create(None)
    output.open()
    for duty_ns in (20000, 12345, 999, 1000, 7, 0, 40000):
        output.write(duty_ns / 40000)
        assert values(channel)["duty_cycle"] == f"{duty_ns}\n"


def test_a_new_channel_is_exported_and_waited_for(tmp_path, monkeypatch):
    chip = make_chip(tmp_path)
    monkeypatch.setattr(sysfs_pwm, "_ATTEMPTS", 300)

    def kernel():
        wait_for(lambda: (chip / "export").read_text() == "2\n")
        make_channel(chip, "new").rename(chip / "pwm2")

    thread = threading.Thread(target=kernel)
    thread.start()
    SysfsPwmSettings(chip=chip, channel=2).create(None).open()
    thread.join()
    assert values(chip / "pwm2")["enable"] == "1\n"


@pytest.mark.parametrize("device", ["3f20c000.pwm", "fe20c000.pwm", "1f00098000.pwm"])
def test_the_headers_chip_is_found_whatever_its_number(tmp_path, device):
    channels = {}
    for name, target in (("pwmchip0", "107d517a80.pwm"), ("pwmchip2", device)):
        chip = make_chip(tmp_path, name)
        (chip / "device").symlink_to(f"../../{target}")
        channels[name] = make_channel(chip)
    SysfsPwmSettings(chip=tmp_path).create(None).open()
    assert [values(channel)["enable"] for channel in channels.values()] == ["0\n", "1\n"]


@pytest.mark.parametrize(("channel", "overlay"), [(0, "pin=12,"), (1, "pin=13,"), (2, "pwm-2chan")])
def test_a_missing_chip_names_the_overlay_of_its_channel_on_a_pi_5(tmp_path, channel, overlay):
    with pytest.raises(OSError, match=overlay):
        SysfsPwmSettings(chip=tmp_path / "pwmchip0", channel=channel).create(None).open()


def test_safe_off_does_not_leave_an_inversed_pin_high(tmp_path, kernel_checks):
    left = {"period": 1000, "duty_cycle": 500, "enable": 1, "polarity": "inversed"}
    channel = make_channel(make_chip(tmp_path), **left)
    SysfsPwmSettings(chip=channel.parent).safe_off(None)
    assert (values(channel)["duty_cycle"], values(channel)["polarity"]) == ("0\n", "normal\n")


def test_safe_off_leaves_an_unused_channel_alone(tmp_path, kernel_checks):
    chip = make_chip(tmp_path)
    SysfsPwmSettings(chip=chip).safe_off(None)
    assert (chip / "export").read_text() == ""
    channel = make_channel(chip)
    SysfsPwmSettings(chip=chip).safe_off(None)
    assert values(channel)["enable"] == "0\n"

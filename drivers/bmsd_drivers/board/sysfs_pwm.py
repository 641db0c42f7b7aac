"""The `sysfs-pwm` output: a hardware PWM channel under /sys/class/pwm, as on a Raspberry Pi."""

import errno
import os
import time
from contextlib import suppress
from pathlib import Path

from pydantic import Field

from bmsd.driver import OutputSettings, Source, SourceSettings
from bmsd.settings import LocalPath

# The chips that reach the header of a Pi 3 or Zero 2, a Pi 4 and a Pi 5. Their numbers change.
_HEADER_DEVICES = ("3f20c000.pwm", "fe20c000.pwm", "1f00098000.pwm")
_ATTEMPTS = 10
_RETRY_S = 0.1


class SysfsPwmSettings(OutputSettings):
    chip: LocalPath = Path("/sys/class/pwm")
    """A `pwmchip` directory, or the folder of them, where the Pi's own chip is then found."""
    channel: int = Field(0, ge=0, le=255)
    """For GPIO 12, 13, 18 and 19: 0, 1, 0 and 1 up to the Pi 4; 0, 1, 2 and 3 on a Pi 5."""
    frequency_hz: float = Field(25_000.0, ge=100, le=500_000)
    """The switching frequency. A higher one leaves fewer steps of duty."""

    def create(self, source: Source) -> "SysfsPwm":
        return SysfsPwm(self)

    def hardware_names(self, source: SourceSettings) -> set[str]:
        names = {f"{os.path.realpath(self.chip)}/pwm{self.channel}"}
        with suppress(OSError):
            names.add(os.path.realpath(SysfsPwm(self).find_channel()))
        return names

    def safe_off(self, source: SourceSettings | None) -> None:
        SysfsPwm(self).close()


class SysfsPwm:
    def __init__(self, settings: SysfsPwmSettings) -> None:
        self._settings = settings
        self._period_ns = round(1e9 / settings.frequency_hz)
        self._duty_file: Path | None = None
        self._duty_ns = 0

    def open(self) -> None:
        channel = self.find_channel()
        if not channel.is_dir():
            _put(channel.with_name("export"), self._settings.channel)
        # A new channel takes a moment to appear, and udev another to grant access to it.
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                self._configure(channel)
                break
            except (FileNotFoundError, PermissionError):
                if not attempts_left:
                    raise
                time.sleep(_RETRY_S)
        self._duty_file = channel / "duty_cycle"

    def write(self, duty: float) -> None:
        if self._duty_file is None:
            raise OSError(errno.EBADF, "the PWM channel is not open")
        duty_ns = round(duty * self._period_ns) if 0 <= duty <= 1 else 0
        _put(
            self._duty_file, duty_ns, cut=not duty_ns or len(str(duty_ns)) < len(str(self._duty_ns))
        )
        self._duty_ns = duty_ns

    def close(self) -> None:
        """The channel stays enabled, because the level of a disabled one is not defined."""
        channel = self._duty_file.parent if self._duty_file else self.find_channel()
        if not channel.is_dir():
            return
        if _is_inversed(channel):
            self._configure(channel)
        else:
            _zero(channel)

    def _configure(self, channel: Path) -> None:
        """The kernel checks each write against the others, so the order matters."""
        is_inversed = _is_inversed(channel)
        if is_inversed and _get(channel / "enable") == "1":
            # Duty 0 would hold the pin high.
            _put(channel / "enable", 0)
        _zero(channel)
        _put(channel / "period", self._period_ns)
        if is_inversed:
            _put(channel / "polarity", "normal")
        _put(channel / "duty_cycle", 0)
        _put(channel / "enable", 1)

    def find_channel(self) -> Path:
        folder, name = self._settings.chip, f"pwm{self._settings.channel}"
        if (folder / "export").exists() or (folder / name).is_dir():
            return folder / name
        for chip in sorted(folder.glob("pwmchip*")):
            if (chip / "device").resolve().name in _HEADER_DEVICES:
                return chip / name
        raise FileNotFoundError(
            f"no PWM chip at {folder}; add {self._overlay()} to /boot/firmware/config.txt"
            " and reboot, or correct [charger] chip"
        )

    def _overlay(self) -> str:
        """GPIO 12 and 13 are channels 0 and 1 on every Pi; GPIO 18 and 19 are not."""
        if (channel := self._settings.channel) < 2:
            return f"dtoverlay=pwm,pin={12 + channel},func=4 (GPIO {12 + channel})"
        return "dtoverlay=pwm-2chan (GPIO 18 and 19 of a Pi 5)"


def _zero(channel: Path) -> None:
    try:
        _put(channel / "duty_cycle", 0)
    except OSError as error:
        # A channel with no period yet refuses every duty, and is not running.
        if error.errno != errno.EINVAL or _get(channel / "period") != "0":
            raise


def _is_inversed(channel: Path) -> bool:
    polarity = channel / "polarity"
    return polarity.exists() and _get(polarity) == "inversed"


def _get(path: Path) -> str:
    return path.read_text().strip()


def _put(path: Path, value: int | str, cut: bool = True) -> None:
    """One write, to a file that must exist. `cut` is needed where it may hold a longer value."""
    descriptor = os.open(path, os.O_WRONLY)
    try:
        length = os.write(descriptor, f"{value}\n".encode())
        # Only an ordinary file needs cutting; done last, its reader never finds it empty.
        if cut:
            with suppress(OSError):
                os.ftruncate(descriptor, length)
    finally:
        os.close(descriptor)

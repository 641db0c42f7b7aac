"""The keys of the `bluetooth` source. They can be read without its extra."""

import sys
from importlib.util import find_spec

from pydantic import Field

from bmsd.cell.battery import Battery
from bmsd.driver import Source, SourceSettings
from bmsd.errors import UserError
from bmsd.settings import LocalPath
from bmsd_drivers.channels import Calibration
from bmsd_drivers.secret import read_secret

PASSWORD_VARIABLE = "BMSD_BLUETOOTH_PASSWORD"
_OLDEST_PYTHON = (3, 12)


class BluetoothSettings(SourceSettings):
    device: str = Field(min_length=1, max_length=248)
    """The BMS's address, or the name that its app shows."""
    kind: str | None = None
    """One of aiobmsble's, such as `jikong` or `jbd`; by default it is recognised."""
    password_file: LocalPath | None = None
    """For a BMS that asks for one; by default the environment's `BMSD_BLUETOOTH_PASSWORD`."""
    interval_s: float = Field(2.0, ge=0.1, le=600)
    """The pause between readings."""
    current_a: Calibration = Field(default_factory=lambda: Calibration.model_validate({}))
    """Corrects the current; `sign = -1` turns it round."""
    stale_after_s: float = Field(30.0, gt=0, le=3600)
    """Silence for this long makes the battery offline; a charger needs 3 or less."""

    def create(self, battery: Battery) -> Source:
        if find_spec("aiobmsble") is None:
            remedy = "pip install 'bmsd[bluetooth]'"
            if sys.version_info < _OLDEST_PYTHON:
                remedy = (
                    f"under Python 3.12 or later (this is 3.{sys.version_info.minor}), {remedy}"
                )
            raise UserError(f'[source] driver "bluetooth" needs an extra: {remedy}')
        if self.stale_after_s < 2 * self.interval_s:
            raise UserError("[source] stale_after_s should be at least twice interval_s; raise it")
        from bmsd_drivers.bluetooth.link import BluetoothLink

        password = read_secret(self.password_file, PASSWORD_VARIABLE, "password")
        if not password.isascii():
            raise UserError("[source] a BMS's password has only ASCII characters; check it")
        return BluetoothLink(self, password)

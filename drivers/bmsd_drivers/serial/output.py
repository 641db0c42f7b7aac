"""The `serial` output: duty commands to the board that sends the samples."""

import os
from typing import ClassVar

from bmsd.driver import OutputSettings, Source, SourceSettings
from bmsd.errors import UserError
from bmsd_drivers.serial.lines import checksum
from bmsd_drivers.serial.link import SerialLink, open_port
from bmsd_drivers.serial.source import SerialSettings
from bmsd_drivers.shared_output import SharedOutput, parts_per_million

_NEEDS_SERIAL = '[charger] driver "serial" shares the port of [source] driver "serial"; use both'


def duty_line(duty: float) -> bytes:
    body = b"D,%d" % parts_per_million(duty)
    return b"%s*%02X\n" % (body, checksum(body))


# The first line end closes whatever a killed daemon left unfinished.
_OFF = b"\n" + duty_line(0.0)


class SerialOutputSettings(OutputSettings):
    needs_source: ClassVar[str | None] = "serial"

    def create(self, source: Source) -> SharedOutput:
        if not isinstance(source, SerialLink):
            raise UserError(_NEEDS_SERIAL)
        source.begin_connections_with(duty_line(0.0))
        return SharedOutput(source, lambda duty: source.send(duty_line(duty)))

    def hardware_names(self, source: SourceSettings) -> set[str]:
        if not isinstance(source, SerialSettings):
            raise UserError(_NEEDS_SERIAL)
        return {os.path.realpath(source.port), str(source.port.absolute())}

    def safe_off(self, source: SourceSettings | None) -> None:
        if not isinstance(source, SerialSettings):
            raise UserError(_NEEDS_SERIAL)
        with open_port(source.port, source.baud, exclusive=False) as port:
            port.write(_OFF)

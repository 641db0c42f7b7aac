"""The `serial` source: a microcontroller that prints one line for each sample."""

from pydantic import Field

from bmsd.cell.battery import Battery
from bmsd.driver import SourceSettings
from bmsd.settings import LocalPath
from bmsd_drivers.channels import check_cell_count
from bmsd_drivers.serial.lines import LineDecoder, LineFormat
from bmsd_drivers.serial.link import SerialLink


class SerialSettings(LineFormat, SourceSettings):
    port: LocalPath
    """The device; a name under `/dev/serial` survives a reboot."""
    baud: int = Field(115_200, ge=300, le=12_000_000)
    """Bits a second, with 8 data bits, no parity and 1 stop bit."""

    def create(self, battery: Battery) -> SerialLink:
        check_cell_count(len(self.cell_fields), battery)
        return SerialLink(self.port, self.baud, LineDecoder(self), self.stale_after_s)

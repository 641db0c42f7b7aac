"""The `[source]` keys of every serial BMS."""

from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from bmsd.cell.battery import Battery
from bmsd.driver import SourceSettings
from bmsd.settings import LocalPath
from bmsd_drivers.bms.bus import Claim
from bmsd_drivers.bms.dialect import Dialect
from bmsd_drivers.bms.link import BmsLink
from bmsd_drivers.bms.pack import Pack

# One reply may be lost without the battery going offline.
_POLLS_BEFORE_STALE = 2.5


class BmsSettings(SourceSettings):
    dialect: ClassVar[Dialect]
    sets_pace: ClassVar[bool] = True

    port: LocalPath
    """The device; a name under `/dev/serial` survives a reboot."""
    baud: int | None = Field(None, ge=300, le=1_000_000)
    """By default the maker's speeds are tried in turn."""
    address: int | None = None
    """On an RS485 bus; by default the factory's."""
    poll_s: float = Field(1.0, ge=0.1, le=600)
    """Time between readings."""
    sign: Literal[1, -1] = 1
    """−1 for a BMS that reports a discharge as positive."""
    stale_after_s: float = Field(10.0, gt=0, le=3600)
    """Silence for this long makes the battery offline. With a charger the default is 3."""

    @field_validator("address")
    @classmethod
    def _check_address(cls, address: int | None) -> int | None:
        known = cls.dialect.addresses
        if address is None or address in known:
            return address
        if len(known) == 1:
            raise ValueError("this BMS has no address; remove the key")
        raise ValueError(f"should be one of {', '.join(map(str, sorted(known)))}, not {address}")

    @model_validator(mode="after")
    def _check_pace(self) -> Self:
        needed_s = _POLLS_BEFORE_STALE * self.poll_s
        if "poll_s" in self.model_fields_set and self.stale_after_s < needed_s:
            raise ValueError(f"poll_s = {self.poll_s:g} needs stale_after_s = {needed_s:g} or more")
        return self

    @property
    def claim(self) -> Claim:
        """Sources may share a port unless their claims conflict."""
        dialect = self.dialect
        address = dialect.addresses[0] if self.address is None else self.address
        return Claim(dialect, (self.baud,) if self.baud else dialect.bauds, address)

    def conflict(self, other: SourceSettings) -> str | None:
        if isinstance(other, BmsSettings) and self.port.resolve() == other.port.resolve():
            return self.claim.conflict(other.claim)
        return None

    def create(self, battery: Battery) -> BmsLink:
        poll_s = min(self.poll_s, self.stale_after_s / _POLLS_BEFORE_STALE)
        what = f"{self.dialect.name} BMS on {self.port}"
        if self.address is not None:
            what += f" at address {self.address}"
        pack = Pack(what, self.dialect, battery.series, self.sign)
        return BmsLink(
            pack, self.port, self.claim, self.address is not None, poll_s, self.stale_after_s
        )


class RackSettings(BmsSettings):
    """For the makers who ask for a slower pace."""

    poll_s: float = Field(5.0, ge=0.1, le=600)
    """Time between readings."""
    stale_after_s: float = Field(20.0, gt=0, le=3600)
    """Silence for this long makes the battery offline. With a charger the default is 3."""

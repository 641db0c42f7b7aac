"""The `[[pack]]` and `[inverter]` tables."""

from dataclasses import dataclass
from itertools import combinations, product
from pathlib import Path

from pydantic import Field

from bmsd.broker import BrokerSettings
from bmsd.cell.battery import Battery
from bmsd.charging.inverter.settings import InverterSettings
from bmsd.driver import InverterLinkSettings, SourceSettings, find_inverter, inverter_names
from bmsd.errors import UserError, require
from bmsd.publish.settings import NAME_PATTERN
from bmsd.settings import Settings, Table, blame, split_keys, validate

MOST_PACKS = 32


class PackSettings(Settings):
    name: str = Field(pattern=NAME_PATTERN)
    """Names its topics, state file and device."""
    max_charge_a: float | None = Field(None, gt=0)
    """By default 1.25 times its part of the bank's."""
    max_discharge_a: float | None = Field(None, gt=0)
    """Likewise."""
    battery: Table
    source: Table
    estimator: Table = Field(default_factory=dict)
    protection: Table = Field(default_factory=dict)


@dataclass(frozen=True)
class InverterConfig:
    protocol: str
    link: InverterLinkSettings
    settings: InverterSettings


def check_packs(bank_name: str, packs: list[tuple[str, SourceSettings]]) -> None:
    # A file system may not tell the case of a name.
    names = [name.lower() for name in (bank_name, *(name for name, _ in packs))]
    for name, _ in packs:
        require(
            names.count(name.lower()) == 1,
            f"name: {name!r} is used twice; the bank and each pack need their own",
        )
    for (name, source), (other_name, other) in combinations(packs, 2):
        both = f"{name} and {other_name}"
        require(source.live == other.live, f"{both}: a real pack cannot join one that is not")
        for one, two in product((source, source.cells_from), (other, other.cells_from)):
            if one and two and (conflict := one.conflict(two)):
                raise UserError(f"{both}: {conflict}")


def parse_inverter(
    table: Table,
    path: Path,
    name: str,
    mqtt: Table | None,
    packs: list[tuple[SourceSettings, Battery]],
) -> InverterConfig:
    keys = dict(table)
    protocol = keys.pop("protocol", None)
    with blame(path, "[inverter] protocol:"):
        if not isinstance(protocol, str):
            raise UserError(f"missing; add one of {', '.join(inverter_names())}, in quotes")
        protocol = protocol.strip().lower()
        model = find_inverter(protocol)
    own_keys, link_keys = split_keys(keys, InverterSettings)
    if "broker" in model.model_fields and mqtt is not None:
        link_keys.setdefault("broker", split_keys(mqtt, BrokerSettings)[0])
    other_keys = InverterSettings.model_fields
    link = validate(model, link_keys, file=path, section="inverter", other_keys=other_keys)
    settings = validate(InverterSettings, own_keys, file=path, section="inverter")
    with blame(path, "[inverter]"):
        require(
            link.can_force_charge
            or not (settings.full_charge_from_grid or settings.grid_charge_below_soc),
            f"the protocol {protocol!r} cannot ask for a charge from the grid; remove"
            " full_charge_from_grid and grid_charge_below_soc",
        )
        for source, battery in packs:
            for each in filter(None, (source, source.cells_from)):
                link.check_beside(each, battery)
        if not all(source.live for source, _ in packs):
            link = link.for_trial(name)
    return InverterConfig(protocol, link, settings)

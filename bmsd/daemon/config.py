"""Reads the configuration file, and checks all of it before anything starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from bmsd.broker import BrokerSettings
from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.charging.settings import ChargerSettings
from bmsd.daemon.bank.settings import (
    MOST_PACKS,
    InverterConfig,
    PackSettings,
    check_packs,
    parse_inverter,
)
from bmsd.daemon.locations import default_state_dir
from bmsd.daemon.recorder import RecorderSettings
from bmsd.driver import OutputSettings, SourceSettings, choose_driver, find_output, find_source
from bmsd.errors import UserError, require
from bmsd.filters.registry import DEFAULT_FILTER, find_filter
from bmsd.filters.tuning_file import read_tuning
from bmsd.health.capacity import CAPACITY_METHODS
from bmsd.pipeline.estimator import ASSUMED_TEMPERATURE_C, Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.protection.settings import ProtectionSettings
from bmsd.publish.settings import NAME_PATTERN, MqttSettings, WebSettings
from bmsd.settings import (
    Fraction,
    LocalPath,
    Name,
    Settings,
    Table,
    blame,
    read_toml,
    split_keys,
    suggest,
    validate,
)

if TYPE_CHECKING:
    from bmsd.pipeline.bank.step import Bank

# A charger must not run for longer than this without a sample.
_LONGEST_BLIND_S = 3.0


class BatterySettings(Settings):
    cell: str = Field(min_length=1)
    """A name from `bmsd cells`, or a cell file."""
    series: int = Field(1, ge=1, le=1000)
    """Cells in series."""
    parallel: int = Field(1, ge=1, le=10_000)
    """Cells in parallel."""
    capacity_ah: float | None = Field(None, ge=0.001, le=100_000)
    """Of one cell. The presets need it; for a fitted cell it overrides the file."""
    temperature_c: float = Field(ASSUMED_TEMPERATURE_C, ge=-40, le=80)
    """What the model assumes where there is no sensor. Protection never relies on it."""

    temperature_sensor: Literal["cell", "ambient"] = "cell"
    """With `ambient`, the model adds the cell's own heat. Protection takes the plain reading."""

    def create(self, folder: Path = Path()) -> Battery:
        file = folder / Path(self.cell).expanduser()
        is_file = file.is_file() or file.suffix == ".toml" or "/" in self.cell
        cell = load_cell(str(file) if is_file else self.cell, self.capacity_ah)
        return Battery(cell, self.series, self.parallel)


class EstimatorSettings(Settings):
    filter: Name | None = None
    """By default `augmented`, or the tuning file's filter."""
    soc0: Fraction | None = None
    """A first guess, held with wide uncertainty. Saved state takes its place."""
    tuning_file: LocalPath | None = None
    """Settings from `bmsd tune`. The filter's keys in this table override them."""
    capacity_method: Name | None = None
    """`end-of-charge`, `closed-loop` or `kalman`: publish that estimate of capacity."""

    def create(
        self, filter_keys: Mapping[str, Any], battery: BatterySettings, file: Path | None = None
    ) -> Estimation:
        name, tuned_keys = self.filter or DEFAULT_FILTER, {}
        with blame(file, "[estimator]"):
            if self.tuning_file:
                tuning = read_tuning(self.tuning_file)
                if self.filter not in (None, tuning.filter):
                    raise UserError(
                        f"{self.tuning_file} is for the filter {tuning.filter!r},"
                        f" not {self.filter!r}; name that filter, or none"
                    )
                name, tuned_keys = tuning.filter, tuning.settings
            model = find_filter(name)
            method = self.capacity_method
            if method is not None and method not in CAPACITY_METHODS:
                remedy = suggest(method, CAPACITY_METHODS)
                raise UserError(f"unknown capacity method {method!r}; {remedy}")
        validate(model, tuned_keys, file=self.tuning_file, section="settings")
        settings = validate(
            model,
            {**tuned_keys, **filter_keys},
            file=file,
            section="estimator",
            other_keys=EstimatorSettings.model_fields,
        )
        return Estimation(
            name,
            settings,
            self.soc0,
            battery.temperature_c,
            method,
            battery.temperature_sensor == "ambient",
        )


class FileSettings(Settings):
    """The top level of the file."""

    name: str = Field("battery", pattern=NAME_PATTERN)
    """Names the topics, the state file and the device: letters, digits, `_` and `-`."""
    state_dir: LocalPath | None = None
    """By default `/var/lib/bmsd` for the service, else `~/.local/state/bmsd`."""
    battery: Table | None = None
    source: Table | None = None
    pack: list[Table] | None = None
    estimator: Table = Field(default_factory=dict)
    charger: Table | None = None
    inverter: Table | None = None
    protection: Table = Field(default_factory=dict)
    mqtt: Table | None = None
    web: Table | None = None
    recorder: Table | None = None


@dataclass(frozen=True)
class Config:
    """Of a battery or a bank. A bank's `battery` is the whole; its source is the first pack's."""

    name: str
    state_dir: Path
    battery: Battery
    estimation: Estimation
    source_name: str
    source: SourceSettings
    output_name: str | None
    output: OutputSettings | None
    charger: ChargerSettings | None
    protection: ProtectionSettings
    mqtt: MqttSettings | None
    web: WebSettings | None
    recorder: RecorderSettings | None
    trial_start_time: float | None = None
    """When the history of a simulated or replayed battery begins; by default now."""
    inverter: InverterConfig | None = None
    packs: tuple["Config", ...] = ()
    bank_name: str | None = None
    """Like `ratings_a`, set in each of a bank's `packs`."""
    ratings_a: tuple[float | None, float | None] = (None, None)
    """To charge and to discharge."""

    @property
    def batteries(self) -> tuple["Config", ...]:
        """Each that has a source of its own."""
        return self.packs or (self,)

    def battery_named(self, pack: str | None) -> "Config":
        """The one that `--pack` names."""
        named = {each.name: each for each in self.batteries}
        if pack is None and not self.packs:
            return self
        if pack not in named:
            raise UserError(f"--pack: this is about one battery; name one of {', '.join(named)}")
        return named[pack]

    def new_bank(self, pipelines: Sequence[Pipeline] = ()) -> "Bank":
        from bmsd.pipeline.bank.member import Pack
        from bmsd.pipeline.bank.step import Bank

        pipelines = pipelines or [each.new_pipeline() for each in self.batteries]
        packs = [
            Pack(each.name, pipeline, each.protection, *each.ratings_a)
            for each, pipeline in zip(self.batteries, pipelines, strict=True)
        ]
        return Bank(packs, self.inverter.settings if self.inverter else None)

    def new_pipeline(self) -> Pipeline:
        return Pipeline(self.battery, self.estimation, self.charger, self.protection)


def load_config(path: Path) -> Config:
    return parse_config(read_toml(path, "configuration"), path)


def parse_config(values: Table, path: Path) -> Config:
    """`path` is named in errors, and relative paths start beside it."""
    if isinstance(values.get("pack"), dict):
        raise UserError(f"{path}: [pack]: write [[pack]], once for each pack")
    tables = validate(FileSettings, values, file=path)
    config = _parse_battery(tables, path) if tables.pack is None else _parse_bank(tables, path)
    if tables.inverter is not None:
        with blame(path):
            require(config.charger is None, "[inverter] and [charger] cannot both steer a charge")
        packs = [(each.source, each.battery) for each in config.batteries]
        inverter = parse_inverter(tables.inverter, path, config.name, tables.mqtt, packs)
        config = replace(config, inverter=inverter)
    if config.inverter or config.packs:
        with blame(path):
            config.new_bank()
    return config


def _parse_bank(tables: FileSettings, path: Path) -> Config:
    with blame(path):
        for name in ("battery", "source"):
            remedy = f"give each pack its own [pack.{name}]"
            require(getattr(tables, name) is None, f"[{name}] cannot go with [[pack]]; {remedy}")
        require(tables.charger is None, "[charger] is for one [battery], not for [[pack]]")
        require(0 < len(tables.pack or ()) <= MOST_PACKS, f"[[pack]]: give 1 to {MOST_PACKS}")
    state_dir = tables.state_dir or default_state_dir(path, tables.name)
    packs = []
    for number, table in enumerate(tables.pack or (), 1):
        try:
            pack = validate(PackSettings, table, file=path)
            own = {
                "name": pack.name,
                "state_dir": state_dir,
                "battery": pack.battery,
                "source": pack.source,
                "estimator": tables.estimator | pack.estimator,
                "protection": tables.protection | pack.protection,
            }
            config = _parse_battery(tables.model_copy(update=own), path)
        except UserError as error:
            cause = str(error).removeprefix(f"{path}: ")
            raise UserError(f"{path}: [[pack]] {number}: {cause}") from None
        recorder = config.recorder
        if recorder and recorder.folder:
            recorder = recorder.model_copy(update={"folder": recorder.folder / pack.name})
        ratings_a = pack.max_charge_a, pack.max_discharge_a
        packs.append(replace(config, bank_name=tables.name, ratings_a=ratings_a, recorder=recorder))
    with blame(path, "[[pack]]"):
        check_packs(tables.name, [(pack.name, pack.source) for pack in packs])
    first, capacity_ah = packs[0], sum(pack.battery.capacity_ah for pack in packs)
    cell = first.battery.cell.model_copy(update={"capacity_ah": capacity_ah})
    battery = Battery(cell, first.battery.series)
    return replace(first, name=tables.name, battery=battery, packs=tuple(packs), bank_name=None)


def _parse_battery(tables: FileSettings, path: Path) -> Config:
    if tables.battery is None or tables.source is None:
        missing = [name for name in ("battery", "source") if getattr(tables, name) is None]
        raise UserError(f"{path}: " + "; ".join(f"{name}: missing; add it" for name in missing))

    def section(model: Any, name: str) -> Any:
        table = getattr(tables, name)
        return None if table is None else validate(model, table, file=path, section=name)

    battery_settings: BatterySettings = section(BatterySettings, "battery")
    with blame(path, "[battery] cell:"):
        battery = battery_settings.create(path.parent)
    own_keys, filter_keys = split_keys(tables.estimator, EstimatorSettings)
    estimator = validate(EstimatorSettings, own_keys, file=path, section="estimator")
    mqtt = section(MqttSettings, "mqtt")
    source_name, source = parse_source(tables.source, path, tables.mqtt)
    output_name, output, charger = None, None, None
    if tables.charger is not None:
        output_name, output, charger = _parse_charger(tables.charger, path)
        if source.sets_pace and "stale_after_s" not in source.model_fields_set:
            source = source.model_copy(update={"stale_after_s": _LONGEST_BLIND_S})
        with blame(path, "[charger]"):
            _check_link(source_name, source, output_name, output)
        source = source.for_charger()

    config = Config(
        name=tables.name,
        state_dir=tables.state_dir or default_state_dir(path, tables.name),
        battery=battery,
        estimation=estimator.create(filter_keys, battery_settings, path),
        source_name=source_name,
        source=source,
        output_name=output_name,
        output=output,
        charger=charger,
        protection=section(ProtectionSettings, "protection"),
        mqtt=mqtt,
        web=section(WebSettings, "web"),
        recorder=section(RecorderSettings, "recorder"),
    )
    # Settings that contradict each other or the cell show only when the parts meet.
    with blame(path):
        config.new_pipeline()
    return config


def parse_source(
    table: Table, path: Path, mqtt: Table | None = None, section: str = "source"
) -> tuple[str, SourceSettings]:
    name, model, keys = choose_driver(table, find_source, path, section)
    if "broker" in model.model_fields and mqtt is not None:
        keys.setdefault("broker", split_keys(mqtt, BrokerSettings)[0])
    if "cells_from" in keys:
        _, keys["cells_from"] = parse_source(
            keys["cells_from"], path, mqtt, f"{section}.cells_from"
        )
    return name, validate(model, keys, file=path, section=section)


def _parse_charger(table: Table, path: Path) -> tuple[str, OutputSettings, ChargerSettings]:
    name, model, keys = choose_driver(table, find_output, path, "charger")
    own_keys, driver_keys = split_keys(keys, ChargerSettings)
    output = validate(
        model, driver_keys, file=path, section="charger", other_keys=ChargerSettings.model_fields
    )
    return name, output, validate(ChargerSettings, own_keys, file=path, section="charger")


def _check_link(
    source_name: str, source: SourceSettings, output_name: str, output: OutputSettings
) -> None:
    if output.needs_source not in (None, source_name):
        raise UserError(
            f"driver {output_name!r} works only with the source {output.needs_source!r};"
            " change one of them"
        )
    if output.live and not source.live:
        raise UserError(
            f"the source {source_name!r} does not watch a real battery, so it must not drive"
            f" {output_name!r}; remove [charger], or use a live source"
        )
    if output.live and source.stale_after_s > _LONGEST_BLIND_S:
        raise UserError(
            f"needs a sample at least every {_LONGEST_BLIND_S:g} s, but [source] stale_after_s"
            f" is {source.stale_after_s:g}; lower it"
        )

"""What an inverter would have been told during a log, which does not obey it."""

from collections import defaultdict
from pathlib import Path

from bmsd.charging.inverter.settings import InverterSettings
from bmsd.errors import UserError
from bmsd.pipeline.bank.member import Pack
from bmsd.pipeline.bank.step import Bank
from bmsd.pipeline.step import Pipeline
from bmsd.protection.settings import ProtectionSettings
from bmsd.settings import blame, read_toml, split_keys, validate
from bmsd.snapshot import Snapshot

_COLUMNS = (
    "phase",
    "charge_voltage_v",
    "charge_voltage_cause",
    "charge_current_a",
    "charge_current_cause",
    "discharge_current_a",
    "discharge_current_cause",
)


class InverterReplay:
    def __init__(self, config: Path, pipeline: Pipeline) -> None:
        """Of the configuration, only the limits in `[inverter]` and `[protection]` count."""
        tables = read_toml(config, "configuration")
        inverter, protection = tables.get("inverter"), tables.get("protection", {})
        if not isinstance(inverter, dict):
            raise UserError(f"{config}: there is no [inverter] table")
        keys = split_keys(inverter, InverterSettings)[0]
        settings = validate(InverterSettings, keys, file=config, section="inverter")
        limits = validate(ProtectionSettings, protection, file=config, section="protection")
        with blame(config):
            self._bank = Bank([Pack("replay", pipeline, limits)], settings)
        self._pipeline = pipeline
        self._cells: list[bytes] = []
        self._ended_charges = 0
        self._stopped_s = {way: defaultdict[str, float](float) for way in ("charge", "discharge")}

    def take(self, snapshot: Snapshot) -> None:
        """Each that makes a row."""
        bank, time_s = self._bank, snapshot.sample.time_s
        phase = bank.cycle.phase
        bank.take(0, snapshot, time_s)
        if (result := bank.step(time_s)) is None or (status := result.inverter) is None:
            raise ValueError("the snapshot has no estimate")
        self._cells.append("".join(f",{getattr(status, name)}" for name in _COLUMNS).encode())
        self._ended_charges += bank.cycle.phase != phase and bank.cycle.since_full_s == 0
        for direction, stopped_s in self._stopped_s.items():
            if getattr(status, f"{direction}_current_a") == 0:
                stopped_s[getattr(status, f"{direction}_current_cause")] += self._pipeline.watched_s

    def widen_header(self, header: bytes) -> bytes:
        return header[:-1] + "".join(f",inverter_{name}" for name in _COLUMNS).encode() + b"\n"

    def take_cells(self) -> list[bytes]:
        """For each row since the last call, the text that follows its other columns."""
        cells, self._cells = self._cells, []
        return cells

    def summary(self) -> list[tuple[str, str]]:
        rows = [("charges ended", str(self._ended_charges))]
        for direction, stopped_s in self._stopped_s.items():
            hours = (
                f"{time_s / 3600:.1f} h {cause}" for cause, time_s in sorted(stopped_s.items())
            )
            rows.append((f"{direction} stopped", ", ".join(hours) or "never"))
        return rows

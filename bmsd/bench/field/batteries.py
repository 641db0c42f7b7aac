"""The batteries that are scored, each as a log with its reference SOC."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from bmsd.bench.accuracy.ageing import Cycle, load_cycles
from bmsd.bench.definitions import find_logs
from bmsd.bench.field.banks.design import Design, Flags, Floats
from bmsd.bench.field.banks.readings import observe
from bmsd.bench.field.banks.service import History

LCO_NAMEPLATE_AH = 1.1
# Above the cycler's reading at rest, and below the end of its taper.
_CHARGING_A = 0.01


@dataclass(frozen=True)
class ServiceLog:
    """What an estimator is told, and the truth, which it is not. Arrays have a row a reading."""

    preset: str
    nameplate_ah: float
    series: int
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    cell_voltages_v: Floats
    """No columns where the log has none."""
    reference_soc: Floats
    """NaN where the row is not scored."""
    full: Flags
    bms_soc: Floats
    """NaN where the log has none."""

    def rows(self, kept: Flags) -> Self:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays: dict[str, Any] = {
            name: v[kept] for name, v in values.items() if isinstance(v, np.ndarray)
        }
        return replace(self, **arrays)

    def between(self, start_s: float, end_s: float = np.inf) -> Self:
        return self.rows((self.time_s >= start_s) & (self.time_s < end_s))

    def scored_from(self, start_s: float) -> Self:
        scored = self.time_s >= start_s
        reference_soc = np.where(scored, self.reference_soc, np.nan)
        return replace(self, reference_soc=reference_soc, full=self.full & scored)


class RealBattery(NamedTuple):
    title: str
    file: str
    nameplate_ah: float
    series: int
    has_fit_part: bool = True


HOME_BANK = RealBattery("Home bank", "home-bank.csv.gz", 560.0, 8)
BUS = RealBattery("Bus", "bus.csv.gz", 505.0, 162)
NEVER_FULL = RealBattery("Never full", "never-full.csv.gz", 1.2, 1, has_fit_part=False)


def load_real(
    battery: RealBattery, data_dir: Path, fit_only: bool = False
) -> tuple[ServiceLog, float]:
    """The log, and the time at which its part to be scored begins."""
    parts = ["fit"] * battery.has_fit_part + ["test"] * (not fit_only)
    paths = find_logs(data_dir, [f"field/{part}/{battery.file}" for part in parts])
    tables = [np.genfromtxt(path, delimiter=",", names=True) for path in paths]
    table = np.concatenate(tables)
    names = table.dtype.names or ()

    def column(name: str) -> Floats:
        return table[name].copy() if name in names else np.full(len(table), np.nan)

    cells = [table[name] for name in names if name.startswith("cell")]
    log = ServiceLog(
        preset="lfp",
        nameplate_ah=battery.nameplate_ah,
        series=battery.series,
        time_s=column("time_s"),
        current_a=column("current_a"),
        voltage_v=column("voltage_v"),
        temperature_c=column("temperature_c"),
        cell_voltages_v=np.reshape(cells, (len(cells), len(table))).T,
        reference_soc=column("reference_soc"),
        full=column("full") > 0,
        bms_soc=column("bms_soc"),
    )
    return log, float(tables[-1]["time_s"][0])


def simulated(design: Design, history: History) -> ServiceLog:
    bank = observe(design, history)
    return ServiceLog(
        preset="lfp",
        nameplate_ah=design.cells.nameplate_ah,
        series=design.cells.series,
        time_s=bank.time_s,
        current_a=bank.current_a,
        voltage_v=bank.voltage_v,
        temperature_c=bank.temperature_c,
        cell_voltages_v=bank.cell_voltages_v,
        reference_soc=bank.true_soc,
        full=bank.full,
        bms_soc=np.full(len(bank.time_s), np.nan),
    )


def load_lco(data_dir: Path, which: slice) -> tuple[ServiceLog, list[float]]:
    """Some of the LCO cell's cycles as one log, and the time at which each begins."""
    cycles = load_cycles(data_dir)[which]
    readings = np.array([sample[:4] for cycle in cycles for sample in cycle.samples], dtype=float)
    references, fulls = zip(*map(_cycle_reference, cycles), strict=True)
    log = ServiceLog(
        preset="nmc",
        nameplate_ah=LCO_NAMEPLATE_AH,
        series=1,
        time_s=readings[:, 0],
        current_a=readings[:, 1],
        voltage_v=readings[:, 2],
        temperature_c=readings[:, 3],
        cell_voltages_v=np.empty((len(readings), 0)),
        reference_soc=np.concatenate(references),
        full=np.concatenate(fulls),
        bms_soc=np.full(len(readings), np.nan),
    )
    return log, [cycle.samples[0].time_s for cycle in cycles]


def _cycle_reference(cycle: Cycle) -> tuple[Floats, Flags]:
    """Charge counted from the end of the taper, over what the cell then gave."""
    time_s, current_a = np.array([sample[:2] for sample in cycle.samples], dtype=float).T
    rows = np.arange(len(time_s))
    if cycle.capacity_ah is None:
        return np.full(len(rows), np.nan), rows < 0
    # The cycler logs the end of each step, so a new current flowed since the row before. Only in
    # the taper, which it logs sparsely, does the current change between rows.
    tapers = (current_a[1:] > _CHARGING_A) & (current_a[:-1] > current_a[1:])
    flowed_a = np.where(tapers, (current_a[1:] + current_a[:-1]) / 2, current_a[1:])
    charge_ah = np.cumsum([0, *(flowed_a * np.diff(time_s) / 3600)])
    full_row = rows[current_a > _CHARGING_A][-1]
    soc = 1 + (charge_ah - charge_ah[full_row]) / cycle.capacity_ah
    return np.clip(soc, 0, 1), rows == full_row

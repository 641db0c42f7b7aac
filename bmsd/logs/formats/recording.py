"""The recorder's file format: Battery Data Format CSV, with columns of its own after the rest."""

import re
import time
from pathlib import Path
from typing import NamedTuple

from bmsd.sample import BmsView, Sample

FORMAT_VERSION = 1
BMS_LABELS = (
    "BMS SOC / 1",
    "BMS Allows Charge / 1",
    "BMS Allows Discharge / 1",
    "BMS Alarms",
    "BMS Charge Voltage Limit / V",
    "BMS Charge Current Limit / A",
    "BMS Discharge Current Limit / A",
)
"""In the order of BmsView's fields."""
ALARM_SEPARATOR = "+"
_FILE_NAME = re.compile(r"(\d{8,})-\d{8}T\d{6}Z\.bdf\.csv(\.gz)?")


class Shape(NamedTuple):
    """The optional columns of one file."""

    temperature: bool
    sensors: int
    cells: int
    supply: bool
    bms: bool = False

    @classmethod
    def of(cls, sample: Sample) -> "Shape":
        sensors = len(sample.temperatures_c)
        has_temperature = sample.temperature_c is not None or sensors > 0
        cells, has_supply = len(sample.cell_voltages_v), sample.supply_v is not None
        return cls(has_temperature, sensors, cells, has_supply, sample.bms is not None)

    def widened(self, other: "Shape") -> "Shape":
        return Shape(
            self.temperature or other.temperature,
            max(self.sensors, other.sensors),
            max(self.cells, other.cells),
            self.supply or other.supply,
            self.bms or other.bms,
        )

    def header(self) -> str:
        labels = ["Test Time / s", "Voltage / V", "Current / A", "Unix Time / s"]
        labels += ["Surface Temperature / degC"] * self.temperature
        labels += [f"Temperature T{number + 1} / degC" for number in range(self.sensors)]
        labels += [f"Cell Voltage {number + 1} / V" for number in range(self.cells)]
        labels += ["Supply Voltage / V"] * self.supply
        labels += BMS_LABELS * self.bms
        # The version comes last: a row that lacks it was cut off.
        labels += ["Record Index / 1", "After Gap / 1", "bmsd Clock / s", "bmsd Format / 1"]
        return ",".join(labels) + "\n"

    def row(self, sample: Sample, test_time_s: float, unix_time_s: float, record: int) -> str:
        """Every digit is kept, so that a replay computes what the daemon did.

        Test time must never decrease, so the sample's own time has a column too.
        """
        values = [
            *[sample.temperature_c] * self.temperature,
            *sample.temperatures_c,
            *[None] * (self.sensors - len(sample.temperatures_c)),
            *sample.cell_voltages_v,
            *[None] * (self.cells - len(sample.cell_voltages_v)),
            *[sample.supply_v] * self.supply,
        ]
        optional = "".join("," if value is None else f"{float(value)}," for value in values)
        if self.bms:
            optional += "".join(f"{_bms_field(value)}," for value in sample.bms or BmsView())
        return (
            f"{test_time_s:.4f},{float(sample.voltage_v)},{float(sample.current_a)},"
            f"{unix_time_s:.3f},{optional}{record},{int(sample.after_gap)},"
            f"{float(sample.time_s)},{FORMAT_VERSION}\n"
        )


def _bms_field(value: float | tuple[str, ...] | None) -> str:
    if isinstance(value, tuple):
        # A driver's own names must neither split the row nor become a spreadsheet's formula.
        return ALARM_SEPARATOR.join(re.sub(r"\W", "_", name, flags=re.ASCII) for name in value)
    return "" if value is None else str(int(value) if isinstance(value, bool) else float(value))


def file_name(number: int, unix_time_s: float) -> str:
    return f"{number:08d}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime(unix_time_s))}.bdf.csv"


def file_number(path: Path) -> int | None:
    """The running number in the name of a recorder's file."""
    match = _FILE_NAME.fullmatch(path.name)
    return int(match[1]) if match else None


def recorded_files(folder: Path) -> list[Path]:
    """The recorder's files, oldest first. Their numbers give the order: a Pi's date may not."""
    return sorted(path for path in folder.iterdir() if file_number(path) is not None)

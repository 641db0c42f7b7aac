"""NARX networks: their arithmetic, and the JSON file that holds them."""

import json
from pathlib import Path
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from bmsd.base.files import write_atomically
from bmsd.base.text import read_text
from bmsd.cell.interface import Array
from bmsd.cell.parameters import Cell
from bmsd.errors import UserError
from bmsd.filters.stored import check_version
from bmsd.settings import Settings, validate

VERSION = 1
MAX_BYTES = 1_000_000
BUILT_IN = Path(__file__).with_name("networks")

STEP_S = 1.0
SOC_PER_C_STEP = STEP_S / 3600
TAPS = 3
"""Of current and of voltage: the present step and two delays."""
UNITS = 5
SOC_INPUT, RATE_INPUT = 2 * TAPS, 2 * TAPS + 1
"""The two feedback delays enter as the last SOC and its last change, which is better scaled."""
INPUTS = 2 * TAPS + 2

Weight = Annotated[float, Field(ge=-1e6, le=1e6)]
Error = Annotated[float, Field(ge=1e-6, le=1)]


class Layers(NamedTuple):
    """In each array, the last entry of the first axis is the bias."""

    hidden: Array
    """(INPUTS + 1, UNITS)."""
    output: Array
    """(UNITS + 1,)."""

    def units(self, inputs: Array) -> Array:
        return np.asarray(np.tanh(inputs @ self.hidden[:-1] + self.hidden[-1]))

    def rate_c(self, units: Array) -> Array:
        """The change of SOC in one step, as a C-rate."""
        return np.asarray(units @ self.output[:-1] + self.output[-1])

    def slopes(self, units: Array) -> Array:
        """Of the rate, with respect to what enters each unit."""
        return np.asarray((1 - units**2) * self.output[:-1])


def scaled_voltage(voltage_v: Array, voltage_range_v: tuple[float, float]) -> Array:
    lowest, highest = voltage_range_v
    return np.minimum(np.maximum((voltage_v - lowest) * (2 / (highest - lowest)) - 1, -1.0), 1.0)


class Network(Settings):
    temperature_c: Annotated[float, Field(ge=-100, le=200)]
    """The mean of the training data, under load."""
    current_range_c: tuple[Annotated[Weight, Field(le=0)], Annotated[Weight, Field(ge=0)]]
    """The lowest and highest C-rate of the training data."""
    hidden: Annotated[
        list[Annotated[list[Weight], Field(min_length=UNITS, max_length=UNITS)]],
        Field(min_length=INPUTS + 1, max_length=INPUTS + 1),
    ]
    """A row for each input, then the biases."""
    output: Annotated[list[Weight], Field(min_length=UNITS + 1, max_length=UNITS + 1)]
    """A weight for each unit, then the bias."""
    validation_rms: Error
    """The SOC error on held-out data, which `narx` publishes as its σ."""
    narx_mae: Error
    """The mean absolute error on held-out data: its inverse weights the ensemble."""
    cdkf_mae: Error
    """The same for `cdkf`."""

    def layers(self) -> Layers:
        return Layers(np.array(self.hidden), np.array(self.output))


class NetworkFile(Settings):
    cell: str
    """The name of the cell that the networks were trained for."""
    command: str
    """The command that made the file."""
    credit: str = ""
    """For the recordings."""
    voltage_range_v: tuple[Weight, Weight]
    """The voltages that the inputs −1 and +1 stand for."""
    networks: Annotated[list[Network], Field(min_length=1, max_length=100)]
    """One for each temperature."""

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.voltage_range_v[0] >= self.voltage_range_v[1]:
            raise ValueError("voltage_range_v: the lower voltage comes first")
        return self


def read_networks(path: Path) -> NetworkFile:
    text = read_text(path, "network file", MAX_BYTES)
    try:
        values = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path}: not valid JSON ({error}); make it with `bmsd train`") from None
    version = values.pop("version", None) if isinstance(values, dict) else None
    check_version(path, version, VERSION, "bmsd train")
    return validate(NetworkFile, values, file=path)


def write_networks(path: Path, networks: NetworkFile) -> None:
    write_atomically(path, json.dumps({"version": VERSION, **networks.model_dump()}) + "\n")


def networks_for(cell: Cell, path: Path | None) -> NetworkFile:
    """The user's networks, or else those that ship for this cell."""
    path = path or next((file for file in BUILT_IN.glob("*.json") if file.stem == cell.name), None)
    if path is None:
        raise UserError(
            f"no trained network ships for the cell {cell.name!r}; make one with `bmsd train` "
            "and name it in the setting `network`"
        )
    networks = read_networks(path)
    if networks.cell != cell.name:
        raise UserError(
            f"{path}: trained for the cell {networks.cell!r}, not {cell.name!r}; "
            "make one for this cell with `bmsd train`"
        )
    return networks

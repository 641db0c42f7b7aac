"""What cheap sensors make of the truth."""

from random import Random

from pydantic import Field

from bmsd.sample import Sample
from bmsd.settings import Settings

_TEMPERATURE_STEP_K = 0.0625


class Sensors(Settings):
    current_noise_a: float = Field(0.005, ge=0)
    """Standard deviation."""
    current_offset_a: float = 0.0
    """Added to every reading."""
    current_gain: float = 1.0
    """Multiplies every reading; -1 is a sensor wired backwards."""
    current_step_a: float = Field(0.001, ge=0)
    """The resolution."""
    voltage_noise_v: float = Field(0.001, ge=0)
    """Standard deviation, for the pack and for each cell."""
    voltage_step_v: float = Field(0.00125, ge=0)
    """The resolution."""
    temperature: bool = True
    """Whether the temperature is measured."""
    cells: bool = False
    """Whether each cell's voltage is measured."""
    supply: bool = True
    """Whether the converter's input voltage is measured."""

    def read(self, truth: Sample, random: Random) -> Sample:
        def volts(true_v: float) -> float:
            return _quantise(random.gauss(true_v, self.voltage_noise_v), self.voltage_step_v)

        current_a = self.current_gain * truth.current_a + self.current_offset_a
        temperature_c = truth.temperature_c if self.temperature else None
        return Sample(
            truth.time_s,
            _quantise(random.gauss(current_a, self.current_noise_a), self.current_step_a),
            volts(truth.voltage_v),
            None if temperature_c is None else _quantise(temperature_c, _TEMPERATURE_STEP_K),
            tuple(map(volts, truth.cell_voltages_v)) if self.cells else (),
            supply_v=volts(truth.supply_v) if self.supply and truth.supply_v is not None else None,
        )


def _quantise(value: float, step: float) -> float:
    return round(round(value / step) * step, 9) if step else value

"""The figures that people act on. They are worked out when published, not on every sample."""

from collections.abc import Mapping
from statistics import fmean

import numpy as np
from pydantic import BaseModel, ConfigDict

from bmsd.cell.battery import Battery
from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel
from bmsd.health.energy import EnergyMeter
from bmsd.health.pack import pack_soc
from bmsd.health.power import CellCondition, bearable_current_a
from bmsd.sample import Sample
from bmsd.snapshot import Belief

# Below this, a time to empty or full would mostly show the sensor's offset.
_IDLE_C_RATE = 0.002
_ENERGY_POINTS = (np.arange(16) + 0.5) / 16


class Health(BaseModel):
    """Pack values. A field is null where the filter does not estimate it."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    capacity_ah: float
    """Of the smallest cell times `parallel`; the configured one where it is not estimated."""
    capacity_sigma_ah: float | None
    """Its standard deviation."""
    soh: float | None
    """State of health: capacity as a fraction of the configured one."""
    soh_sigma: float | None
    """Its standard deviation."""
    resistance_ohm: float | None
    """From `augmented`, over 1 s at 50% SOC and 25 °C; from other filters, as it is now."""
    resistance_sigma_ohm: float | None
    """Its standard deviation."""
    current_offset_a: float | None
    """What the current sensor reads when nothing flows."""
    current_offset_sigma_a: float | None
    """Its standard deviation."""
    remaining_ah: float
    """Charge until the first cell is empty."""
    remaining_wh: float
    """The energy of that charge at open-circuit voltage."""
    time_to_empty_s: float | None
    """At the mean current of the last two minutes; null unless discharging."""
    time_to_full_s: float | None
    """Likewise, and without the slowing at constant voltage; null unless charging."""
    charge_in_ah: float
    """Measured total; it survives restarts, as do the next three."""
    charge_out_ah: float
    """Measured total."""
    energy_in_wh: float
    """Measured total."""
    energy_out_wh: float
    """Measured total."""
    max_charge_a: float
    """The charge current that the pack can bear for the next 10 s."""
    max_discharge_a: float
    """The discharge current that it can bear for the next 10 s, as a magnitude."""


class HealthAssessor:
    def __init__(self, battery: Battery) -> None:
        self._battery = battery
        self._model = EscModel(battery.cell)

    def assess(
        self,
        sample: Sample,
        drive: Drive,
        belief: Belief,
        learned: Mapping[str, Array],
        meter: EnergyMeter,
        current_limits_a: tuple[float, float],
    ) -> Health:
        """`learned` holds a value for each cell; the limits are to charge and to discharge."""
        battery, estimate = self._battery, belief.estimate
        socs = np.array([estimate.soc]) if belief.cell_socs is None else belief.cell_socs
        sigmas = belief.cell_soc_sigmas
        if sigmas is None:
            sigmas = np.array([estimate.soc_sigma])

        def mean(name: str, scale: float) -> float | None:
            return scale * fmean(learned[name].tolist()) if name in learned else None

        capacities_ah = np.zeros(len(socs)) + learned.get("capacity_ah", battery.cell.capacity_ah)
        pack = pack_soc(socs, sigmas, capacities_ah)
        usable_ah = pack.capacity_ah * battery.parallel
        remaining_ah = pack.soc * usable_ah
        capacity_ah = min(capacities_ah.tolist()) * battery.parallel
        capacity_sigma_ah = mean("capacity_sigma_ah", battery.parallel)
        offset_a = mean("current_offset_a", battery.parallel)
        flow_a = meter.mean_current_a - (offset_a or 0.0)
        idle_a = _IDLE_C_RATE * battery.capacity_ah
        swept_socs = fmean(socs.tolist()) - socs[pack.weakest_cell] * _ENERGY_POINTS
        mean_ocv_v = fmean(self._model.ocv_v(swept_socs, drive.temperature_c).tolist())

        def bearable_a(cell_index: int, direction: int, limit_a: float) -> float:
            soc = float(socs[cell_index])
            cells_v = sample.cell_voltages_v or (sample.voltage_v / battery.series,)
            condition = CellCondition(
                soc,
                float(sigmas[cell_index]),
                max(cells_v) if direction > 0 else min(cells_v),
                self._resistance_scale(soc, drive, learned),
            )
            cell_a = bearable_current_a(battery.cell, self._model, drive, condition, direction)
            return min(cell_a * battery.parallel, limit_a)

        ohm_scale = battery.series / battery.parallel
        return Health(
            capacity_ah=capacity_ah,
            capacity_sigma_ah=capacity_sigma_ah,
            soh=capacity_ah / battery.capacity_ah if "capacity_ah" in learned else None,
            soh_sigma=mean("capacity_sigma_ah", 1 / battery.cell.capacity_ah),
            resistance_ohm=mean("resistance_ohm", ohm_scale),
            resistance_sigma_ohm=mean("resistance_sigma_ohm", ohm_scale),
            current_offset_a=offset_a,
            current_offset_sigma_a=mean("current_offset_sigma_a", battery.parallel),
            remaining_ah=remaining_ah,
            remaining_wh=remaining_ah * mean_ocv_v * battery.series,
            time_to_empty_s=3600 * remaining_ah / -flow_a if flow_a < -idle_a else None,
            time_to_full_s=3600 * (usable_ah - remaining_ah) / flow_a if flow_a > idle_a else None,
            max_charge_a=bearable_a(pack.fullest_cell, +1, current_limits_a[0]),
            max_discharge_a=bearable_a(pack.weakest_cell, -1, current_limits_a[1]),
            **meter.save(),
        )

    def _resistance_scale(self, soc: float, drive: Drive, learned: Mapping[str, Array]) -> float:
        factors = learned.get("resistance_factor")
        if factors is None:
            if "resistance_ohm" not in learned:
                return 1.0
            modelled_ohm = self._model.resistance_ohm(soc, drive.temperature_c, 0.0)
            factors = learned["resistance_ohm"] / modelled_ohm
        # A limit should err low: a learned resistance may raise the modelled one, not cut it.
        return max([1.0, *factors.tolist()])

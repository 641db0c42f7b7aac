"""The state of many banks, stepped together a minute at a time. Arrays run over the banks."""

from collections.abc import Sequence

import numpy as np

from bmsd.bench.field.banks import chemistry
from bmsd.bench.field.banks.chemistry import SURFACE_SOC, slowing
from bmsd.bench.field.banks.design import STEP_S, Design, Floats

STEP_H = STEP_S / 3600
# Diffusion in a sphere, as its slowest mode and one for all the others. Both are in units of
# radius² / diffusivity; the surface settles 1/15 of that time's charge ahead of the bulk.
MODE_TIMES = np.array([[1 / 20.19], [1 / 120]])
MODE_LEADS = np.array([[0.0330], [1 / 15 - 0.0330]])
# Hysteresis is a sum of play operators, so a small loop closes where it began. Their widths are
# shares of `hysteresis_span`.
PLAY_WIDTHS = np.array([[0.08], [0.35], [1.0]])
PLAY_WEIGHTS = np.array([[0.4], [0.35], [0.25]])
HEATING_C_PER_W_PER_AH = 250.0
COOLING_S = 7200.0
HIGHEST_CELL_V = 3.68
TOLERANCE_V = 0.001


class Plant:
    """Strings of LFP cells with diffusion, polarisation, hysteresis and self-heating."""

    def __init__(self, designs: Sequence[Design]) -> None:
        def column(name: str) -> Floats:
            return np.array([getattr(design.cells, name) for design in designs])

        curves = [chemistry.string_rest_v(design) for design in designs]
        self._mean_v = np.concatenate([curve.mean(axis=1) for curve in curves])
        self._highest_v = np.concatenate([curve.max(axis=1) for curve in curves])
        self._lowest_v = np.concatenate([curve.min(axis=1) for curve in curves])
        self._first_row = np.arange(len(designs)) * len(SURFACE_SOC)
        self._ohmic = column("ohmic_v_per_c")
        self._transfer = column("transfer_v_per_c")
        self._diffusion_s = column("diffusion_s")
        self._transport = np.array([column("electrolyte_v_per_c"), column("relaxation_v_per_c")])
        self._transport_s = np.array([column("electrolyte_s"), column("relaxation_s")])
        self._play_per_c = 2 * STEP_H / (PLAY_WIDTHS * column("hysteresis_span"))
        self._play_v = PLAY_WEIGHTS * column("hysteresis_v")

        self.soc = np.array([design.duty.start_soc for design in designs])
        self._play = np.array([d.generator("history").uniform(-1, 1, 1) for d in designs]).T
        self._lead = np.zeros((2, len(designs)))
        self._transport_v = np.zeros((2, len(designs)))
        self._warming_c = np.zeros(len(designs))
        self.surface_soc = self.soc
        self.slow_v: Floats = (self._play * self._play_v).sum(axis=0)
        self.set_ambient(np.array([design.duty.ambient_c for design in designs]))

    def set_ambient(self, ambient_c: Floats) -> None:
        """Set the surroundings, and with them every rate, until the next call."""
        self.temperature_c = temperature_c = ambient_c + self._warming_c
        self._ohmic_now = self._ohmic * slowing(chemistry.OHMIC_ACTIVATION, temperature_c)
        self._transfer_now = self._transfer * slowing(chemistry.TRANSFER_ACTIVATION, temperature_c)
        diffusion_s = self._diffusion_s * slowing(chemistry.DIFFUSION_ACTIVATION, temperature_c)
        self._lead_kept = np.exp(-STEP_S / (MODE_TIMES * diffusion_s))
        self._lead_per_c = (1 - self._lead_kept) * MODE_LEADS * diffusion_s / 3600
        self._surface_per_c = STEP_H + self._lead_per_c.sum(axis=0)
        transport = slowing(chemistry.TRANSPORT_ACTIVATION, temperature_c)
        self._transport_kept = np.exp(-STEP_S / (self._transport_s * transport))
        self._transport_per_c = (1 - self._transport_kept) * self._transport * transport
        self._step_v_per_c = self._ohmic_now + self._transport_per_c.sum(axis=0)

    def accepted_c(self, offered_c: Floats, least_c: Floats, limit_v: Floats) -> Floats:
        """Return the most current, down to `least_c`, that ends a step within `limit_v` a cell.

        The highest cell has a limit too. Newton's method comes down the convex knee from above.
        """
        surface = self.soc + (self._lead * self._lead_kept).sum(axis=0)
        kept_v = (self._transport_v * self._transport_kept).sum(axis=0)
        kept_v += (self._play * self._play_v).sum(axis=0)
        current_c = offered_c
        while True:
            end = surface + current_c * self._surface_per_c
            over_v = kept_v + chemistry.instant_v(
                current_c, self._step_v_per_c, self._transfer_now, self.temperature_c
            )
            mean_v, mean_slope = self._look_up(self._mean_v, end)
            top_v, top_slope = self._look_up(self._highest_v, end)
            mean_excess = mean_v + over_v - limit_v
            top_excess = top_v + over_v - HIGHEST_CELL_V
            excess_v = np.maximum(mean_excess, top_excess)
            too_high = (excess_v > TOLERANCE_V) & (current_c > least_c)
            if not too_high.any():
                return current_c
            slope = np.where(top_excess > mean_excess, top_slope, mean_slope)
            v_per_c = slope * self._surface_per_c + self._step_v_per_c + self._transfer_now
            lower_c = np.maximum(current_c - excess_v / v_per_c, least_c)
            current_c = np.where(too_high, lower_c, current_c)

    def step(self, current_c: Floats) -> None:
        """Pass `current_c` for one step."""
        self.soc = self.soc + current_c * STEP_H
        self._lead = self._lead * self._lead_kept + current_c * self._lead_per_c
        self._transport_v = (
            self._transport_v * self._transport_kept + current_c * self._transport_per_c
        )
        self._play = np.minimum(np.maximum(self._play + current_c * self._play_per_c, -1), 1)
        self.surface_soc = self.soc + self._lead.sum(axis=0)
        self.slow_v = self._transport_v.sum(axis=0) + (self._play * self._play_v).sum(axis=0)
        heat_w_per_ah = current_c**2 * (self._ohmic_now + self._transfer_now)
        settled_c = HEATING_C_PER_W_PER_AH * heat_w_per_ah
        self._warming_c += (settled_c - self._warming_c) * (STEP_S / COOLING_S)

    def lowest_cell_v(self, current_c: Floats) -> Floats:
        """Return the lowest cell's voltage while `current_c` flows."""
        rest_v, _ = self._look_up(self._lowest_v, self.surface_soc)
        ohmic, transfer = self._ohmic_now, self._transfer_now
        instant_v = chemistry.instant_v(current_c, ohmic, transfer, self.temperature_c)
        return rest_v + self.slow_v + instant_v

    def _look_up(self, curves: Floats, surface_soc: Floats) -> tuple[Floats, Floats]:
        spacing = SURFACE_SOC[1] - SURFACE_SOC[0]
        place = (surface_soc - SURFACE_SOC[0]) / spacing
        below = np.minimum(np.maximum(place.astype(np.intp), 0), len(SURFACE_SOC) - 2)
        row = self._first_row + below
        base_v = curves[row]
        rise_v = curves[row + 1] - base_v
        return base_v + rise_v * (place - below), rise_v / spacing

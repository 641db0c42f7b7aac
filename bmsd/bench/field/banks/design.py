"""What a seed stands for: a bank's cells, its duty, its charger and its sensors.

Currents are in C, the bank's true capacity per hour, unless a name says otherwise.
Resistances are therefore in volts a cell per C. Rate constants are given at 25 °C.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

STEP_S = 60.0
STEPS_PER_DAY = 1440


@dataclass(frozen=True)
class Cells:
    """The electrochemistry of a bank's cells, and how far they differ."""

    form: str
    series: int
    nameplate_ah: float
    capacity_ah: float
    graphite_fill: float  # x of LixC6 when full; the step between the plateaus is at x = 0.5
    stage_width: float
    lfp_plateau_v: float
    lfp_tilt_v: float
    knee_width: float
    shoulder_v: float
    hysteresis_v: float
    hysteresis_span: float
    ohmic_v_per_c: float
    transfer_v_per_c: float
    electrolyte_v_per_c: float
    electrolyte_s: float
    relaxation_v_per_c: float
    relaxation_s: float
    diffusion_s: float  # a particle's radius squared over its diffusivity
    capacity_spread: float
    imbalance: float


@dataclass(frozen=True)
class Duty:
    """How a bank is used and charged. Voltages are a cell's."""

    days: int
    start_soc: float
    start_hour: float
    ambient_c: float
    daily_swing_c: float
    daily_use: float
    solar: bool
    charge_c: float
    first_full_day: int
    days_between_fulls: int
    stop_v: float
    taper_s: float
    float_v: float  # 0 for a charger that switches off instead
    cutoff_v: float


@dataclass(frozen=True)
class Sensors:
    """What a bank's BMS makes of the truth."""

    interval_s: float
    offset_a: float
    gain_in: float
    gain_out: float
    dead_band_a: float
    current_step_a: float
    current_noise_a: float
    cell_offset_v: float
    voltage_step_v: float
    temperature_offset_c: float
    has_cell_voltages: bool
    outages_per_day: float


@dataclass(frozen=True)
class Design:
    """Everything that is drawn once for a bank."""

    seed: int
    cells: Cells
    duty: Duty
    sensors: Sensors

    def generator(self, purpose: str) -> np.random.Generator:
        """Return random numbers that depend on this bank and `purpose` alone."""
        return np.random.default_rng([self.seed, *purpose.encode()])


def draw(seed: int) -> Design:
    """Draw the bank that `seed` stands for."""
    rng = np.random.default_rng(seed)
    cells = _draw_cells(rng)
    return Design(seed, cells, _draw_duty(rng), _draw_sensors(rng, cells))


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def _draw_cells(rng: np.random.Generator) -> Cells:
    prismatic = rng.random() < 0.7
    sizes_ah = [50, 100, 100, 200, 280, 304, 460, 560] if prismatic else [3, 6, 12, 24, 50, 100]
    nameplate_ah = float(rng.choice(sizes_ah))
    health = rng.uniform(0.80, 1.05)
    # Lost lithium leaves the graphite less full and moves the step up; lost graphite undoes that.
    lithium_left = health / 1.05
    graphite_left = rng.uniform(lithium_left, 1.0)
    new_fill = rng.uniform(0.70, 1.0)
    wear = 1 + (1 - lithium_left) * rng.uniform(0.0, 2.5)
    return Cells(
        form="prismatic" if prismatic else "cylindrical",
        series=int(rng.choice([4, 8, 16])),
        nameplate_ah=nameplate_ah,
        capacity_ah=nameplate_ah * health,
        graphite_fill=float(np.clip(new_fill * lithium_left / graphite_left, 0.66, 0.96)),
        stage_width=rng.uniform(0.012, 0.04),
        lfp_plateau_v=rng.uniform(3.416, 3.428),
        lfp_tilt_v=rng.uniform(0.004, 0.02),
        knee_width=rng.uniform(0.002, 0.006) if prismatic else rng.uniform(0.004, 0.014),
        shoulder_v=rng.uniform(0.0, 0.012) if prismatic else rng.uniform(0.005, 0.04),
        hysteresis_v=rng.uniform(0.005, 0.025),
        hysteresis_span=rng.uniform(0.08, 0.30),
        ohmic_v_per_c=wear * (rng.uniform(0.03, 0.08) if prismatic else rng.uniform(0.015, 0.07)),
        transfer_v_per_c=wear * rng.uniform(0.012, 0.04),
        electrolyte_v_per_c=wear * rng.uniform(0.01, 0.035),
        electrolyte_s=rng.uniform(40, 200),
        relaxation_v_per_c=rng.uniform(0.015, 0.06),
        relaxation_s=_log_uniform(rng, 600, 5000),
        diffusion_s=_log_uniform(rng, 1200, 8000),
        capacity_spread=rng.uniform(0.002, 0.015),
        imbalance=_log_uniform(rng, 0.001, 0.012),
    )


def _draw_duty(rng: np.random.Generator) -> Duty:
    between = int(rng.choice([1, 1, 1, 2, 3, 5, 7, 14]))
    days = int(rng.integers(max(7, between + 5), 22))
    tapers = rng.random() < 0.7
    daily_use = rng.uniform(0.15, 0.9)
    return Duty(
        days=days,
        start_soc=rng.uniform(0.1, 1.0),
        start_hour=rng.uniform(0, 24),
        ambient_c=rng.uniform(0, 40),
        daily_swing_c=rng.uniform(0.5, 4),
        daily_use=daily_use,
        solar=bool(rng.random() < 0.7),
        charge_c=rng.uniform(0.1 + 0.25 * daily_use, 0.45),
        first_full_day=int(rng.integers(between)),
        days_between_fulls=between,
        stop_v=float(rng.choice([3.45, 3.45, 3.5, 3.55, 3.6, 3.65])),
        taper_s=rng.uniform(900, 7200) if tapers else 0.0,
        float_v=rng.uniform(3.35, 3.40) if rng.random() < 0.65 else 0.0,
        cutoff_v=rng.uniform(2.7, 3.05),
    )


def _draw_sensors(rng: np.random.Generator, cells: Cells) -> Sensors:
    nameplate_ah = cells.nameplate_ah
    gain = 1 + rng.uniform(-0.02, 0.02)
    by_direction = float(np.clip(rng.normal(0, 0.02), -0.045, 0.045))
    has_dead_band = nameplate_ah >= 100 and rng.random() < 0.5
    return Sensors(
        interval_s=float(rng.choice([5, 10, 15, 30, 60, 60])),
        offset_a=nameplate_ah * float(np.clip(rng.normal(0, 0.002), -0.005, 0.005)),
        gain_in=gain + by_direction,
        gain_out=gain - by_direction,
        dead_band_a=_log_uniform(rng, 0.3, 2.5) if has_dead_band else 0.0,
        current_step_a=min(float(rng.choice([0.01, 0.1, 0.2])), 0.002 * nameplate_ah),
        current_noise_a=nameplate_ah * _log_uniform(rng, 0.0002, 0.003),
        cell_offset_v=float(np.clip(rng.normal(0, 0.003), -0.008, 0.008)),
        voltage_step_v=float(rng.choice([0.01, 0.01, 0.1 if cells.series == 16 else 0.02])),
        temperature_offset_c=rng.normal(0, 1),
        has_cell_voltages=bool(rng.random() < 0.6),
        outages_per_day=float(rng.choice([0, 0.2, 1, 3])),
    )

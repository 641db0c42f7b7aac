"""Days of service: loads, sun or mains, the charger's stages and the low-voltage cut-off."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bmsd.bench.field.banks.design import STEP_S, STEPS_PER_DAY, Design, Flags, Floats
from bmsd.bench.field.banks.plant import STEP_H, Plant

# A charge that ends below this is not a full one, and its owner tries again, more gently.
FULL_SOC = 0.975
GENTLEST_C = 0.02
RECONNECT_SOC = 0.05
SUPPLY_START_HOUR = 7.0
AMBIENT_STEPS = 10


@dataclass(frozen=True)
class History:
    """The truth about a bank. A row holds a step's current and the state at its end."""

    current_c: Floats
    soc: Floats
    surface_soc: Floats
    slow_v: Floats
    temperature_c: Floats
    unregulated: Flags  # the load's ripple reaches the bank
    full: Flags


@dataclass(frozen=True)
class Plan:
    """A bank's surroundings at each step. `day` counts the openings of the charger's window."""

    load_c: Floats
    supply: Floats
    ambient_c: Floats
    day: Floats


def plan(design: Design) -> Plan:
    """Draw the loads, the weather and the hours of charging."""
    duty = design.duty
    rng = design.generator("plan")
    steps = duty.days * STEPS_PER_DAY
    hours = duty.start_hour + np.arange(steps) * STEP_H
    hour = hours % 24
    day = (hours - SUPPLY_START_HOUR) // 24
    day -= day[0]

    def wander(every_h: float) -> Floats:
        knots = np.arange(0, hours[-1] + 2 * every_h, every_h)
        return np.interp(hours, knots, rng.uniform(-1, 1, len(knots)))

    fridge = hours / rng.uniform(0.5, 1.2) % 1 < rng.uniform(0.25, 0.5)
    evening = np.exp(-(((hour - 19.5) / 2.5) ** 2))
    load = rng.uniform(0.2, 1) * (1 + 0.4 * wander(2)) + rng.uniform(0.2, 1) * fridge + evening
    for start in rng.integers(steps, size=duty.days * rng.integers(3, 14)):
        load[start : start + int(rng.exponential(10)) + 1] += rng.uniform(2, 10)
    load *= 1 + 0.4 * wander(24)
    load_c = np.minimum(load * duty.daily_use / (24 * load.mean()), 0.7)

    since_opening_h = (hour - SUPPLY_START_HOUR) % 24
    if duty.solar:
        sun = np.sin(np.pi * np.minimum(since_opening_h / rng.uniform(9, 13), 1))
        cloud = np.clip(wander(0.1) + wander(1.5) + wander(24) - 0.2, 0, 0.85)
        supply = sun * (1 - cloud)
    else:
        supply = (since_opening_h < rng.uniform(5, 10)).astype(float)
    daily_c = duty.daily_swing_c * np.sin((hour - 10) * np.pi / 12)
    ambient_c = np.clip(duty.ambient_c + daily_c + 2 * wander(72), 0, 40)
    return Plan(load_c, supply, ambient_c, day)


class Chargers:
    """Each bank's charger. It has the power for a full charge only on the days that are due."""

    def __init__(self, designs: Sequence[Design], plans: Sequence[Plan]) -> None:
        self._designs = designs
        self._plans = plans
        self._weather = [design.generator("weather") for design in designs]
        self._stop_v = np.array([design.duty.stop_v for design in designs])
        self._float_v = np.array([design.duty.float_v for design in designs])
        self._taper_s = np.array([design.duty.taper_s for design in designs])
        self._due_day = np.array([design.duty.first_full_day for design in designs])
        self._day = np.zeros(len(designs), dtype=int)
        self._between = np.array([design.duty.days_between_fulls for design in designs])
        self._held_s = np.zeros(len(designs))
        self.peak_c = np.zeros(len(designs))
        self.most_c = np.full(len(designs), np.inf)
        self.limit_v = self._stop_v.copy()

    def open_day(self, bank: int, day: int, soc: float) -> None:
        """Start a day's bulk charge, with power that leaves the bank full or well short of it."""
        duty, planned = self._designs[bank].duty, self._plans[bank]
        self._day[bank] = day
        self._held_s[bank] = 0
        self.most_c[bank] = np.inf
        self.limit_v[bank] = duty.stop_v
        window = (planned.day == day) & (planned.supply > 1e-6)
        due = day >= self._due_day[bank]
        target_soc = 1.5 if due else self._weather[bank].uniform(0.3, 0.9)
        wanted = target_soc - soc + planned.load_c[window].sum() * STEP_H
        supply_h = max(planned.supply[window].sum() * STEP_H, STEP_H)
        self.peak_c[bank] = np.clip(wanted / supply_h, 0, duty.charge_c)
        if due and not duty.solar:
            self.peak_c[bank] = duty.charge_c

    def follow(self, limited: Flags, current_c: Floats, soc: Floats) -> Flags:
        """Move each charger through its stages, and return which have just filled their bank."""
        holding = limited & (self.limit_v == self._stop_v)
        self._held_s += holding * STEP_S
        ended: Flags = holding & (self._held_s > self._taper_s)
        if not ended.any():
            return ended
        full = ended & (soc >= FULL_SOC)
        early = ended & ~full & (self._day >= self._due_day)
        self.most_c = np.where(early, np.maximum(current_c / 2, GENTLEST_C), self.most_c)
        self.limit_v = np.where(ended & ~early, self._float_v, self.limit_v)
        self._due_day = np.where(full, self._day + self._between, self._due_day)
        return full


def serve(designs: Sequence[Design]) -> list[History]:
    """Run the banks' days. Many cost little more than one, and none affects another."""
    plans = [plan(design) for design in designs]
    steps = max(len(planned.day) for planned in plans)

    def table(name: str) -> Floats:
        columns = [getattr(planned, name) for planned in plans]
        return np.stack([np.pad(c, (0, steps - len(c)), mode="edge") for c in columns], axis=1)

    load_c, supply, ambient_c = table("load_c"), table("supply"), table("ambient_c")
    openings: dict[int, list[int]] = {}
    for bank, planned in enumerate(plans):
        load_c[len(planned.day) :, bank] = supply[len(planned.day) :, bank] = 0
        for opening in np.flatnonzero(np.diff(planned.day, prepend=-1)):
            openings.setdefault(int(opening), []).append(bank)
    cutoff_v = np.array([design.duty.cutoff_v for design in designs])
    plant, chargers = Plant(designs), Chargers(designs, plans)
    reconnect_soc = np.full(len(designs), -np.inf)
    states = np.empty((steps, 5, len(designs)))
    flags = np.empty((steps, 2, len(designs)), dtype=bool)
    for step in range(steps):
        for bank in openings.get(step, ()):
            chargers.open_day(bank, int(plans[bank].day[step]), plant.soc[bank])
        if step % AMBIENT_STEPS == 0:
            plant.set_ambient(ambient_c[step])
        connected = plant.soc >= reconnect_soc
        reconnect_soc[connected] = -np.inf
        drawn_c = load_c[step] * connected
        supplied_c = supply[step] * chargers.peak_c * (chargers.limit_v > 0)
        offered_c = np.minimum(supplied_c - drawn_c, chargers.most_c)
        current_c = plant.accepted_c(offered_c, -drawn_c, chargers.limit_v)
        plant.step(current_c)
        limited = current_c < offered_c
        flags[step] = connected & ~limited, chargers.follow(limited, current_c, plant.soc)
        states[step] = current_c, plant.soc, plant.surface_soc, plant.slow_v, plant.temperature_c
        cut = (plant.lowest_cell_v(current_c) < cutoff_v) & connected
        reconnect_soc[cut] = plant.soc[cut] + RECONNECT_SOC
    return [
        History(*states[: len(planned.day), :, bank].T, *flags[: len(planned.day), :, bank].T)
        for bank, planned in enumerate(plans)
    ]

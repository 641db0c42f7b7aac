"""A buck converter with a freewheel diode, averaged over its switching period."""

from pydantic import Field

from bmsd.settings import Settings


class Converter(Settings):
    ohm: float = Field(0.07, gt=0, le=100)
    """Switch, inductor, shunt and wires together."""
    supply_ohm: float = Field(0.0, ge=0, le=1e4)
    """Inside the supply. A high one makes it weak, like a panel under cloud."""
    diode_v: float = Field(0.4, ge=0, le=2)
    """The drop across the freewheel diode."""
    series_diode_v: float = Field(0.0, ge=0, le=2)
    """The drop across a diode between converter and battery."""
    inductance_h: float = Field(220e-6, gt=0)
    """The smaller it is, the higher the current up to which conduction is discontinuous."""
    frequency_hz: float = Field(25_000.0, gt=0)
    """The switching frequency."""
    duty_steps: int = Field(2000, ge=2)
    """The timer's counts in one period."""
    delay_samples: int = Field(0, ge=0, le=100)
    """How many samples late a duty takes effect."""

    def current_a(self, duty: float, supply_v: float, idle_v: float, battery_ohm: float) -> float:
        """Into a battery whose voltage is `idle_v` plus `battery_ohm` times this current."""
        duty = round(duty * self.duty_steps) / self.duty_steps
        idle_v += self.series_diode_v
        if duty == 0 or supply_v <= idle_v:
            return 0.0
        swing_v, against_v = supply_v + self.diode_v, max(idle_v + self.diode_v, 1e-3)
        loop_ohm = self.ohm + battery_ohm + duty**2 * self.supply_ohm
        continuous_a = (duty * swing_v - against_v) / loop_ohm
        # Below continuous conduction each period still delivers one triangle of current.
        flowing = min(duty * swing_v / against_v, 1.0)
        inductor_ohm = self.inductance_h * self.frequency_hz
        peak_a = (supply_v - idle_v) * duty / (inductor_ohm + loop_ohm / 2)
        return max(continuous_a, peak_a * flowing / 2)

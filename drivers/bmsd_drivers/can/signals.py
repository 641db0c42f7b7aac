"""Which CAN signals hold the readings, and a decoder of frames with no I/O."""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import can
from cantools.database.can import Database, Message
from cantools.database.errors import DecodeError
from pydantic import BeforeValidator, Field, model_validator

from bmsd.errors import UserError
from bmsd.sample import Sample
from bmsd.settings import LocalPath, Settings, suggest
from bmsd_drivers.can import low_voltage
from bmsd_drivers.can.dbc_file import load_dbc, loaded_name
from bmsd_drivers.channels import as_list, number
from bmsd_drivers.joiner import Channel, Joiner, Slot

_DBC_FOLDER = Path(__file__).with_name("dbc")
_LOW_VOLTAGE = {
    "dbc": _DBC_FOLDER / "low-voltage.dbc",
    "current_a": {"signal": "Current"},
    "voltage_v": {"signal": "Voltage"},
    "temperature_c": {"signal": "Temperature"},
}
# Not the flag for an error on any channel: an unconnected voltage input raises it.
_IVT_FLAGS = ["ResultError", "SystemError"]
_PRESETS: dict[str, dict[str, Any]] = {
    # Its temperature is off by default, and is not the battery's.
    "ivt-s": {
        "dbc": _DBC_FOLDER / "ivt-s.dbc",
        "current_a": {"signal": "Current", "flags": _IVT_FLAGS},
        "voltage_v": {"signal": "U1", "flags": _IVT_FLAGS},
    },
    "pylontech": _LOW_VOLTAGE,
    "sma": _LOW_VOLTAGE,
    "victron": _LOW_VOLTAGE,
}
_MILLI_UNITS = ("mA", "mV")
# As a multiple of `stale_after_s`, like a temperature's.
_VIEW_AGE = 4.0


class Signal(Channel):
    """A bare name stands for a table with only `signal`."""

    signal: str
    """The signal's name in the DBC file, or `Message.Signal` where that is not enough."""
    flags: tuple[str, ...] = ()
    """Signals of the same frame; unless all are 0, the value is dropped."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: object) -> object:
        return {"signal": value} if isinstance(value, str) else value


class CanMapping(Settings):
    preset: Literal["ivt-s", "pylontech", "sma", "victron"] | None = None
    """Fills in `dbc` and the signals; keys given beside it win."""
    dbc: LocalPath
    """The DBC file that describes the frames."""
    current_a: Signal
    """The current's signal; each one received makes a sample."""
    voltage_v: Signal
    """The pack voltage's signal."""
    temperature_c: Annotated[tuple[Signal, ...], BeforeValidator(as_list)] = ()
    """One temperature signal, or a list."""
    cell_voltages_v: tuple[Signal, ...] = Field((), max_length=1000)
    """A signal for each cell in series, in order."""
    supply_v: Signal | None = None
    """The signal of the charger's input voltage."""

    @model_validator(mode="before")
    @classmethod
    def _under_preset(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        if "preset" not in keys and "dbc" not in keys:
            raise ValueError(
                f"needs a dbc file with its signals, or a preset: {', '.join(_PRESETS)}"
            )
        preset = _PRESETS.get(str(keys.get("preset")), {})
        merged = {**preset, **keys}
        for key in preset.keys() & keys.keys() - {"dbc"}:
            own = {"signal": keys[key]} if isinstance(keys[key], str) else keys[key]
            if isinstance(own, dict):
                merged[key] = {**preset[key], **own}
        return merged


@dataclass(frozen=True)
class _Binding:
    """One signal of a message, and the slot that it fills."""

    slot: Slot[Signal]
    message: Message
    name: str
    flags: tuple[str, ...]
    divisor: float
    low: float
    high: float

    @classmethod
    def find(cls, database: Database, slot: Slot[Signal]) -> Self:
        channel = slot.channel
        message, name = _find_signal(database, loaded_name(channel.signal))
        flags = tuple(map(loaded_name, channel.flags))
        names = [signal.name for signal in message.signals]
        for flag in set(flags) - set(names):
            raise UserError(
                f"no flag {flag!r} in the message {message.name}; {suggest(flag, names)}"
            )
        signal = message.get_signal_by_name(name)
        low, high = -math.inf, math.inf
        has_own_range = channel.min is not None or channel.max is not None
        if not has_own_range and (signal.minimum or 0) < (signal.maximum or 0):
            # Half a step keeps rounding from refusing the limit itself.
            margin = 0 if signal.is_float else abs(signal.scale) / 2
            low, high = (signal.minimum or 0) - margin, (signal.maximum or 0) + margin
        is_calibrated = channel.model_fields_set & {"gain", "ntc"}
        divisor = 1000 if signal.unit in _MILLI_UNITS and not is_calibrated else 1
        return cls(slot, message, name, flags, divisor, low, high)

    def reading(self, values: dict[str, Any]) -> float:
        value = number(values[self.name])
        flagged = any(values.get(flag) != 0 for flag in self.flags)
        return value / self.divisor if self.low <= value <= self.high and not flagged else math.nan


def _find_signal(database: Database, wanted: str) -> tuple[Message, str]:
    # The pseudo-message that holds a file's unused signals has no bytes.
    signals = [(m, s.name) for m in database.messages if m.length for s in m.signals]
    found = {
        f"{m.name}.{name}": (m, name) for m, name in signals if wanted in (name, f"{m.name}.{name}")
    }
    if len(found) == 1:
        return found.popitem()[1]
    if found:
        raise UserError(
            f"{wanted!r} is in several messages; write {' or '.join(sorted(found)[:4])}"
        )
    remedy = suggest(wanted.rpartition(".")[2], {name for _, name in signals})
    raise UserError(
        f"no signal {wanted!r}; {remedy:.300}" if signals else "the file has no signals"
    )


class CanDecoder:
    def __init__(self, mapping: CanMapping, stale_after_s: float) -> None:
        self.joiner = Joiner(
            stale_after_s,
            mapping.current_a,
            mapping.voltage_v,
            mapping.temperature_c,
            mapping.cell_voltages_v,
            mapping.supply_v,
        )
        self.counters = self.joiner.counters
        self.frames: dict[tuple[int, bool], list[_Binding]] = {}
        """By id, and whether the id is extended. Those of the BMS's own view bind nothing."""
        database = load_dbc(mapping.dbc)
        for slot in self.joiner.slots:
            try:
                binding = _Binding.find(database, slot)
            except UserError as error:
                raise UserError(f"{mapping.dbc}: for {slot.key}: {error}") from None
            frame = binding.message.frame_id, binding.message.is_extended_frame
            self.frames.setdefault(frame, []).append(binding)
            if slot is self.joiner.current:
                self.current_frame = frame
                self.cycle_s = (binding.message.cycle_time or 0) / 1000 or None
        self._view = None
        if _PRESETS.get(mapping.preset or "") is _LOW_VOLTAGE:
            self._view = low_voltage.ViewDecoder(_VIEW_AGE * stale_after_s)
            for frame_id in low_voltage.FRAME_IDS:
                self.frames.setdefault((frame_id, False), [])

    def feed(self, frame: can.Message, time_s: float) -> list[Sample]:
        bindings = self.frames.get((frame.arbitration_id, frame.is_extended_id))
        if bindings is None or frame.is_error_frame or frame.is_remote_frame:
            return []
        if self._view and not bindings:
            self._view.feed(frame.arbitration_id, bytes(frame.data), time_s)
            return []
        values: dict[str, Any] = {}
        # A multiplexer value that the file does not list is some other signal's frame.
        with suppress(DecodeError, ValueError, TypeError):
            values = bindings[0].message.decode_simple(
                bytes(frame.data), decode_choices=False, allow_truncated=True
            )
        for binding in bindings:
            if binding.name in values:
                self.joiner.update(binding.slot, binding.reading(values), time_s)
        samples = self.joiner.take()
        if self._view:
            return [sample._replace(bms=self._view.at(time_s)) for sample in samples]
        return samples

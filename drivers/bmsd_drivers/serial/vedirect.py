"""The `vedirect` source: the text protocol of the Victron BMV and SmartShunt."""

import math
from collections import Counter

from pydantic import Field

from bmsd.cell.battery import Battery
from bmsd.driver import SourceSettings
from bmsd.sample import Alarm, BmsView, Sample, alarms_in, soc_fraction
from bmsd.settings import LocalPath
from bmsd_drivers.channels import make_sample, number
from bmsd_drivers.clocks import ArrivalClock
from bmsd_drivers.serial.link import SerialLink

BLOCK_END = b"\r\nChecksum\t"
# 22 fields, each with a label of 9 bytes and a value of 33.
MAX_BLOCK_BYTES = 1024
BAUD = 19_200
_PERIOD_S = 1.0
_COLON, _LINE_FEED = b":\n"
# A charger sends V and I too, but that current leaves out the loads and the other chargers.
_CHARGER_LABELS = {"VPV", "PPV", "CS"}
_NO_BLOCK = "no valid VE.Direct block; check the cable and the device"
_NO_MONITOR = (
    "this is a charger or an inverter, which does not know the battery's current;"
    " connect the BMV or SmartShunt"
)
_ALARMS = {
    0: Alarm.LOW_VOLTAGE,
    1: Alarm.HIGH_VOLTAGE,
    2: Alarm.LOW_SOC,
    5: Alarm.COLD,
    6: Alarm.HOT,
    7: Alarm.IMBALANCE,
}

_Row = tuple[float, float, float, BmsView | None]


class VeDirectSettings(SourceSettings):
    port: LocalPath
    """The device; a name under `/dev/serial` survives a reboot."""
    stale_after_s: float = Field(5.0, gt=0, le=3600)
    """Silence for this long makes the battery offline; a charger needs 3 or less."""

    def create(self, battery: Battery) -> SerialLink:
        return SerialLink(self.port, BAUD, VeDirectDecoder(), self.stale_after_s)


class VeDirectDecoder:
    def __init__(self, period_s: float | None = None) -> None:
        self.counters: Counter[str] = Counter()
        self.complaint = _NO_BLOCK
        self._clock = ArrivalClock(period_s or _PERIOD_S)
        self.restart(at_start=False)

    def restart(self, at_start: bool) -> None:
        self._block = bytearray()
        self._in_hex_message = False
        self._has_start = at_start
        self._was_sound = False

    def feed(self, data: bytes, now_s: float | None) -> list[Sample]:
        rows = []
        for byte in data:
            # The checksum comes first: it can be any byte, a colon too.
            if self._block.endswith(BLOCK_END):
                self._block.append(byte)
                rows.extend(self._finish_block())
            elif self._in_hex_message or byte == _COLON:
                self._in_hex_message = byte != _LINE_FEED
            elif len(self._block) < MAX_BLOCK_BYTES:
                self._block.append(byte)
            else:
                self.counters["garbled"] += 1
                self._block = bytearray([byte])
        return self._samples(rows, now_s)

    def finish(self) -> list[Sample]:
        """Only for a capture, which never drives a charger: this block has no checksum."""
        whole_fields = self._block[: self._block.rfind(b"\r\n") + 2]
        rows = self._read_fields(whole_fields.strip()) if self._was_sound else []
        self.counters["unchecked"] += len(rows)
        return self._samples(rows, None)

    def _samples(self, rows: list[_Row], now_s: float | None) -> list[Sample]:
        times_s = self._clock.spread(len(rows), now_s)
        return [
            make_sample(time_s, current_a, voltage_v, [probe_c], bms=view)
            for time_s, (current_a, voltage_v, probe_c, view) in zip(times_s, rows, strict=True)
        ]

    def _finish_block(self) -> list[_Row]:
        block, self._block = self._block[self._block.find(b"\r\n") :], bytearray()
        has_start, self._has_start = self._has_start, True
        self._was_sound = sum(block) % 256 == 0
        if not self._was_sound:
            self.counters["garbled"] += has_start
            return []
        return self._read_fields(block)

    def _read_fields(self, block: bytearray) -> list[_Row]:
        pairs = [line.partition("\t") for line in block.decode("latin-1").split("\r\n")]
        fields = {label: value for label, _, value in pairs}
        if "V" not in fields:
            return []
        self.complaint = _NO_MONITOR if _CHARGER_LABELS & fields.keys() else _NO_BLOCK
        if self.complaint == _NO_MONITOR:
            self.counters["garbled"] += 1
            return []
        current_ma, voltage_mv = number(fields.get("I")), number(fields["V"])
        # One damaged block in 256 keeps its sum; two run together repeat their labels.
        if not math.isfinite(current_ma + voltage_mv) or len(fields) < len(pairs):
            self.counters["garbled"] += 1
            return []
        return [(current_ma / 1000, voltage_mv / 1000, number(fields.get("T")), _view(fields))]


def _view(fields: dict[str, str]) -> BmsView | None:
    """The SOC is `---` until the monitor has seen a full charge."""
    reasons = fields.get("AR", "")
    view = BmsView(
        soc_fraction(number(fields.get("SOC")), 1000),
        alarms=alarms_in(int(reasons), _ALARMS) if reasons.isdecimal() else (),
    )
    return None if view == BmsView() else view

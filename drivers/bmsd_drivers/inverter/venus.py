"""The JSON that dbus-mqtt-battery turns into a battery on a Victron GX."""

import asyncio
import json
import time
from collections import Counter
from contextlib import suppress
from typing import Any, ClassVar, NoReturn, Self

from pydantic import Field

from bmsd.base.backoff import Backoff
from bmsd.broker import BrokerSettings
from bmsd.charging.inverter.status import Condition, InverterStatus, Telemetry
from bmsd.driver import InverterLinkSettings
from bmsd.settings import pattern

_TOPIC = pattern(r"^[^#+$\s\x00][^#+\s\x00]*$", "a topic with no wildcard or spaces")
_ALARMS = {
    "HighVoltage": Condition.HIGH_VOLTAGE,
    "LowVoltage": Condition.LOW_VOLTAGE,
    "HighTemperature": Condition.HOT,
    "LowTemperature": Condition.COLD,
    "HighChargeCurrent": Condition.CHARGE_OVERCURRENT,
    "HighDischargeCurrent": Condition.DISCHARGE_OVERCURRENT,
    "HighCurrent": Condition.SHORT_CIRCUIT,
    "CellImbalance": Condition.IMBALANCE,
}
_CONNECTED_FOR_S = 3.0
_FAREWELL_S = 1.0


class VenusSettings(InverterLinkSettings):
    can_force_charge: ClassVar[bool] = True

    topic: str | None = Field(None, pattern=_TOPIC, max_length=256)
    """By default `bmsd/<name>/venus`."""
    broker: BrokerSettings = Field(default_factory=BrokerSettings)
    """By default that of `[mqtt]`."""

    def create(self, name: str) -> "VenusPublisher":
        return VenusPublisher(self.broker, self._topic(name), f"bmsd-{name}-venus")

    def describe(self, name: str) -> str:
        return f"{self._topic(name)} on {self.broker.address}"

    def for_trial(self, name: str) -> Self:
        return self.model_copy(update={"topic": f"{self._topic(name)}/trial"})

    def _topic(self, name: str) -> str:
        return self.topic or f"bmsd/{name}/venus"


def payload(status: InverterStatus, readings: Telemetry) -> dict[str, Any]:
    """The driver keeps a key's last value, and takes neither booleans nor null."""
    return {
        "Dc": {
            "Power": round(readings.voltage_v * readings.current_a, 1),
            "Voltage": round(readings.voltage_v, 2),
            "Current": round(readings.current_a, 2),
            "Temperature": round(readings.temperature_c, 1),
        },
        "Soc": round(100 * status.soc, 1),
        "Soh": round(100 * readings.soh, 1),
        "InstalledCapacity": round(readings.online_ah, 1),
        "Info": {
            "MaxChargeVoltage": status.charge_voltage_v,
            "MaxChargeCurrent": status.charge_current_a,
            "MaxDischargeCurrent": status.discharge_current_a,
            "ChargeRequest": int(status.grid_charge),
        },
        "Io": {
            "AllowToCharge": int(status.charge_current_a > 0),
            "AllowToDischarge": int(status.discharge_current_a > 0),
        },
        "Alarms": {
            key: 2 if condition in status.alarms else int(condition in status.warnings)
            for key, condition in _ALARMS.items()
        },
        "System": {
            "MinCellVoltage": round(readings.lowest_cell_v.value, 3),
            "MinVoltageCellId": readings.lowest_cell_v.place,
            "MaxCellVoltage": round(readings.highest_cell_v.value, 3),
            "MaxVoltageCellId": readings.highest_cell_v.place,
            "MinCellTemperature": round(readings.coldest_c.value, 1),
            "MinTemperatureCellId": readings.coldest_c.place,
            "MaxCellTemperature": round(readings.hottest_c.value, 1),
            "MaxTemperatureCellId": readings.hottest_c.place,
            "NrOfModulesOnline": readings.packs_online,
            "NrOfModulesOffline": readings.packs_offline,
            "NrOfModulesBlockingCharge": readings.packs_blocking_charge,
            "NrOfModulesBlockingDischarge": readings.packs_blocking_discharge,
        },
    }


class VenusPublisher:
    """Nothing is retained: a GX must never start on the limits of a daemon that has gone."""

    def __init__(self, broker: BrokerSettings, topic: str, identifier: str) -> None:
        self.counters: Counter[str] = Counter()
        self._broker, self._topic, self._identifier = broker, topic, identifier
        self._waiting = ""
        self._has_news = asyncio.Event()
        self._was_sent = asyncio.Event()
        self._sent_at_s = -_CONNECTED_FOR_S + time.monotonic()

    @property
    def connected(self) -> bool:
        return time.monotonic() - self._sent_at_s < _CONNECTED_FOR_S

    def send(self, status: InverterStatus, readings: Telemetry) -> None:
        self._waiting = json.dumps(payload(status, readings))
        self._was_sent.clear()
        self._has_news.set()

    async def run(self) -> NoReturn:
        backoff = Backoff(f"the inverter's MQTT broker {self._broker.address}")
        while True:
            try:
                async with self._broker.client(identifier=self._identifier) as client:
                    backoff.succeeded()
                    while True:
                        await self._has_news.wait()
                        self._has_news.clear()
                        # The acknowledgement keeps old limits from piling up behind a slow broker.
                        await client.publish(self._topic, self._waiting, qos=1)
                        self._sent_at_s = time.monotonic()
                        self.counters["inverter_updates"] += 1
                        if not self._has_news.is_set():
                            self._was_sent.set()
            # Not only MqttError: no failure of the link may end the daemon.
            except Exception as error:
                self.counters["inverter_errors"] += 1
                await backoff.failed(error)

    async def close(self) -> None:
        if self.connected:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._was_sent.wait(), _FAREWELL_S)

"""Finds the BMS, and asks it for its readings again and again."""

import asyncio
import importlib
import logging
import math
import pkgutil
import time
from collections import Counter
from contextlib import suppress
from typing import TYPE_CHECKING

import aiobmsble.bms
from aiobmsble import BMSConfig, BMSSample, TempSensor
from aiobmsble.basebms import BaseBMS
from aiobmsble.utils import bms_identify
from bleak import BleakScanner
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData
from bleak_retry_connector import close_stale_connections_by_address

from bmsd.errors import UserError
from bmsd.sample import Alarm, BmsView, Sample, soc_fraction
from bmsd.settings import suggest
from bmsd_drivers.channels import Calibration, make_sample
from bmsd_drivers.link import Link, LinkLost

if TYPE_CHECKING:
    from bmsd_drivers.bluetooth.settings import BluetoothSettings

SCAN_S = 5.0
_LONGEST_CONNECT_S = 90.0
_LONGEST_DISCONNECT_S = 1.0
_MOST_LISTED = 8
_ON_THE_CELLS = {
    TempSensor.T.CELL,
    TempSensor.T.CELL_MIN,
    TempSensor.T.CELL_MAX,
    TempSensor.T.GENERIC,
}


def find_kind(name: str) -> type[BaseBMS]:
    modules = pkgutil.iter_modules(aiobmsble.bms.__path__)
    # "dummy" is the library's template, and makes its readings up.
    kinds = {module.name.removesuffix("_bms") for module in modules} - {"dummy"}
    if name not in kinds:
        raise UserError(f"[source] kind: unknown kind {name!r}; {suggest(name, kinds)}")
    kind: type[BaseBMS] = importlib.import_module(f"aiobmsble.bms.{name}_bms").BMS
    return kind


def to_sample(data: BMSSample, current: Calibration, time_s: float) -> Sample | None:
    """None without a current, or at the 0 V that a BMS reports while it starts."""
    current_a, voltage_v = data.get("current", math.nan), data.get("voltage", math.nan)
    if not (math.isfinite(current_a) and 0 < voltage_v < math.inf):
        return None
    sensors = data.get("temp_values") or [
        sensor for pack in data.get("packs", []) for sensor in pack.get("temp_values", [])
    ]
    view = BmsView(
        soc=soc_fraction(data.get("battery_level", math.nan), 100),
        allows_charge=data.get("chrg_mosfet"),
        allows_discharge=data.get("dischrg_mosfet"),
        # The code's bits mean something else in each kind.
        alarms=(Alarm.OTHER.value,) if data.get("problem_code") else (),
    )
    # Not the library's `temperature`: that mean includes the MOSFETs and the air.
    temperatures_c = [sensor.value for sensor in sensors if sensor.type in _ON_THE_CELLS]
    cells_v = data.get("cell_voltages", [])
    return make_sample(
        time_s, current.apply(current_a), voltage_v, temperatures_c, cells_v, bms=view
    )


class BluetoothLink(Link):
    def __init__(self, settings: "BluetoothSettings", password: str) -> None:
        super().__init__(f"Bluetooth BMS {settings.device}", Counter())
        self._settings = settings
        self._config = BMSConfig(secret=password)
        self._kind = find_kind(settings.kind) if settings.kind else None
        self._address = settings.device.upper()
        # Below this level they log raw frames, and some of those hold the password.
        for name in ("aiobmsble", "bleak", "dbus_fast"):
            logging.getLogger(name).setLevel(logging.WARNING)

    async def _serve(self) -> None:
        kind, device = await self._find()
        bms = kind(device, self._config)
        try:
            await self._poll(bms)
        finally:
            self.connected = False
            with suppress(Exception):
                await asyncio.wait_for(bms.disconnect(), _LONGEST_DISCONNECT_S)

    async def _poll(self, bms: BaseBMS) -> None:
        settings, patience_s = self._settings, _LONGEST_CONNECT_S
        sampled_s = math.inf
        while True:
            try:
                data = await asyncio.wait_for(bms.async_update(), patience_s)
            except Exception as error:  # 52 decoders and BlueZ each raise their own.
                raise LinkLost(_cause(error)) from None
            self.connected, patience_s = True, settings.stale_after_s
            now_s = time.monotonic()
            if sample := to_sample(data, settings.current_a, now_s):
                self._deliver([sample._replace(after_gap=now_s - sampled_s > patience_s)])
                sampled_s = now_s
            else:
                self.counters["invalid_readings"] += 1
                self._complain("it answers, but with no current or no voltage")
            await asyncio.sleep(settings.interval_s)

    async def _find(self) -> tuple[type[BaseBMS], BLEDevice]:
        try:
            # A BMS does not advertise while BlueZ still holds a killed daemon's connection.
            await close_stale_connections_by_address(self._address)
            heard = await BleakScanner.discover(SCAN_S, return_adv=True)
        except Exception as error:
            cause = str(error) or type(error).__name__
            raise LinkLost(f"cannot scan ({cause}); is bluetooth.service running?") from None
        wanted = self._settings.device.strip().casefold()
        found = [
            (device, advertised)
            for device, advertised in heard.values()
            if wanted in (device.address.casefold(), _name(device, advertised).casefold())
        ]
        if len(found) > 1:
            addresses = ", ".join(sorted(device.address for device, _ in found))
            raise LinkLost(f"several have this name; set device to one of {addresses}")
        if not found:
            raise LinkLost(
                "not found; close its phone app, since it takes one connection only."
                f" BMSes in range: {await _listed(list(heard.values()))}"
            )
        [(device, advertised)] = found
        self._address = device.address
        self._kind = self._kind or await bms_identify(advertised, device.address)
        if self._kind is None:
            raise LinkLost("found, but not recognised as a BMS; set kind")
        return self._kind, device


def _name(device: BLEDevice, advertised: AdvertisementData) -> str:
    return (advertised.local_name or device.name or "").strip()


async def _listed(heard: list[tuple[BLEDevice, AdvertisementData]]) -> str:
    known = [
        f"{device.address} {_name(device, advertised)!r} ({kind.bms_id()})"
        for device, advertised in heard
        if (kind := await bms_identify(advertised, device.address))
    ]
    return ", ".join(sorted(known)[:_MOST_LISTED]) or "none"


def _cause(error: Exception) -> str:
    if isinstance(error, PermissionError):
        return "it refused the password; check password_file"
    if isinstance(error, TimeoutError):
        return "no answer; check the distance, and kind"
    # A decoder's message could quote a frame.
    is_from_the_radio = type(error).__module__.startswith("bleak") or isinstance(error, OSError)
    return str(error) if is_from_the_radio else f"an unusable reply ({type(error).__name__})"

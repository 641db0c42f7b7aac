"""Memory and CPU of the real daemon with four simulated packs and an inverter. Linux only."""

import os
import subprocess
import sys
import tempfile
import time
import tty
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import tomli_w

from bmsd.bench.cost.daemon_rig import BMSD, process_cpu_s, resident_mb
from bmsd.bench.suite import Options, Table
from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.demo.broker import free_port
from bmsd_drivers.simulator.plant import Plant, PlantSettings

PACKS, SERIES, CAPACITY_AH = 4, 16, 100
_WARM_UP_S = 20
_LIMITS_FRAME = b"t3518"


def run(options: Options) -> list[Table]:
    duration_s = 10 if options.quick else 120
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        cpu_percent, memory_mb = _measure(folder, stack, duration_s)
    columns = ["Load", "Share of one core", "Memory"]
    load = f"{PACKS} packs of {SERIES} cells at 1 Hz, inverter, MQTT"
    row = [load, f"{cpu_percent:.1f} %", f"{memory_mb:.0f} MB"]
    return [Table("bank", "A bank of packs", columns, [row])]


def _measure(folder: Path, stack: ExitStack, duration_s: int) -> tuple[float, float]:
    terminals = [_terminal(stack) for _ in range(PACKS + 1)]
    *sensors, adapter = (near for near, _ in terminals)
    broker_port = free_port(0)
    config = _config([name for _, name in terminals], broker_port) | {"state_dir": str(folder)}
    (folder / "bmsd.toml").write_text(tomli_w.dumps(config))
    log = stack.enter_context((folder / "log").open("wb"))
    for command in (
        (sys.executable, "-m", "bmsd.demo.broker", str(broker_port)),
        (*BMSD, "run", "--config", str(folder / "bmsd.toml")),
    ):
        process = stack.enter_context(subprocess.Popen(command, stderr=log))
        stack.callback(process.kill)

    battery = Battery(load_cell("lfp", CAPACITY_AH), SERIES)
    load = ((0.0, 30.0), (20.0, -20.0))
    plants = [
        Plant(battery, PlantSettings.model_validate({"load": load, "repeat_s": 50, **own}))
        for own in ({"seed": seed, "sensors": {"cells": True}} for seed in range(PACKS))
    ]
    heard, began_s, cpu_before_s = bytearray(), time.monotonic(), 0.0
    for second in range(_WARM_UP_S + duration_s):
        if second == _WARM_UP_S:
            cpu_before_s, heard = process_cpu_s(process.pid), bytearray()
        for index, (sensor, plant) in enumerate(zip(sensors, plants, strict=True)):
            sample = plant.step()
            time.sleep(max(began_s + second + index / PACKS - time.monotonic(), 0.0))
            values = (*sample[1:4], *sample.cell_voltages_v)
            os.write(sensor, (",".join(f"{value:.3f}" for value in values) + "\n").encode())
        with suppress(BlockingIOError):
            heard += os.read(adapter, 65_536)
    if process.poll() is not None or heard.count(_LIMITS_FRAME) < 0.8 * duration_s:
        raise RuntimeError(f"the inverter heard too little:\n{(folder / 'log').read_text()}")
    return 100 * (process_cpu_s(process.pid) - cpu_before_s) / duration_s, resident_mb(process.pid)


def _config(ports: list[str], broker_port: int) -> dict[str, Any]:
    fields = ["current_a", "voltage_v", "temperature_c"]
    fields += [f"cell{number}_v" for number in range(1, SERIES + 1)]
    packs = [
        {
            "name": f"pack{number}",
            "battery": {"cell": "lfp", "capacity_ah": CAPACITY_AH, "series": SERIES},
            "source": {"driver": "serial", "port": port, "fields": fields},
        }
        for number, port in enumerate(ports[:-1], 1)
    ]
    inverter = {"protocol": "pylontech", "interface": "slcan", "channel": ports[-1]}
    limits = {"max_charge_a": 200, "max_discharge_a": 200}
    return {"pack": packs, "inverter": inverter | limits, "mqtt": {"port": broker_port}}


def _terminal(stack: ExitStack) -> tuple[int, str]:
    near, far = os.openpty()
    tty.setraw(far)
    os.set_blocking(near, False)
    stack.callback(os.close, near)
    stack.callback(os.close, far)
    return near, os.ttyname(far)

"""What happens to the simulated cell, as a configuration for the daemon."""

from pathlib import Path

from bmsd.daemon.config import Config, parse_config
from bmsd.demo.broker import HOST

NAME = "demo"
TRUE_SOC = 0.9
GUESSED_SOC = 0.3
TARGET_SOC = 0.8
SENSOR_OFFSET_A = 0.03
SUPPLY_AT_S = 1500.0
"""The load ends here, and the charger's supply comes on."""
CYCLE_S = 3600.0
_SUPPLY_V = 12.0
_LOAD_PATTERN_A = (1.5, 4.0, 2.5, 5.5, 0.5, 3.0)
_LOAD_STEP_S = 60


def demo_config(
    folder: Path, broker_port: int, web_port: int, speed: float, keep_running: bool
) -> Config:
    load = [
        [from_s, _LOAD_PATTERN_A[step % len(_LOAD_PATTERN_A)]]
        for step, from_s in enumerate(range(0, int(SUPPLY_AT_S), _LOAD_STEP_S))
    ]
    values = {
        "name": NAME,
        "state_dir": folder,
        "battery": {"cell": "panasonic-18650pf"},
        "estimator": {"soc0": GUESSED_SOC},
        "source": {
            "driver": "simulator",
            "soc": TRUE_SOC,
            "speed": speed,
            "load": [*load, [SUPPLY_AT_S, 0.0]],
            "supply": [[SUPPLY_AT_S, _SUPPLY_V]],
            "sensors": {"current_offset_a": SENSOR_OFFSET_A},
            **({"repeat_s": CYCLE_S} if keep_running else {"duration_s": CYCLE_S}),
        },
        "charger": {
            "driver": "simulator",
            "supply_v": _SUPPLY_V,
            "current_a": 2.0,
            "soc_target": TARGET_SOC,
        },
        "mqtt": {"host": HOST, "port": broker_port, "commands": True},
        "web": {"host": HOST, "port": web_port},
    }
    return parse_config(values, folder / "demo.toml")

"""Runs the demo, and prints what an MQTT subscriber receives."""

import asyncio
import contextlib
import json
import tempfile
from pathlib import Path
from typing import Any

import aiomqtt

from bmsd.daemon.assembly import Daemon
from bmsd.daemon.config import Config
from bmsd.demo.broker import HOST, embedded_broker, free_port
from bmsd.demo.house import DAY_S, SUNSHINE, SUPPLY_FROM_S
from bmsd.demo.story import BATTERY, CHARGE_S, NAME, SENSOR_OFFSET_A, TARGET_SOC, Ports, Story
from bmsd.errors import UserError
from bmsd.publish.topics import OFFLINE, Topics

_HEADING = "day  time   current  voltage  SOC ± 2σ, %   BMS   duty  phase"
_FAREWELL_S = 3.0


async def run_demo(
    speed: float, keep_running: bool, mqtt_port: int | None = None, web_port: int | None = None
) -> None:
    if mqtt_port is not None and mqtt_port == web_port:
        raise UserError("--mqtt-port and --web-port are the same; change one")
    ports = Ports(
        _port("--mqtt-port", mqtt_port, 1883 if web_port != 1883 else 0),
        _port("--web-port", web_port, 8080 if mqtt_port != 8080 else 0),
    )
    with tempfile.TemporaryDirectory(prefix="bmsd-demo-") as folder:
        story, viewer = Story(Path(folder), ports, speed, keep_running), _Viewer(Topics(NAME))
        async with embedded_broker(ports.mqtt), aiomqtt.Client(HOST, ports.mqtt) as client:
            _introduce(story)
            await client.subscribe([(viewer.topics.state, 0), (viewer.topics.availability, 0)])
            await viewer.watch(story.days(), client)
            # Otherwise a signal has ended the days.
            if story.house.truth.time_s >= SUPPLY_FROM_S:
                print(f"bmsd starts again, now with a charger, at {speed:g} times real time.")
                await viewer.watch(story.charge(), client)
    if viewer.last:
        _conclude(viewer.last, story.house.usable_soc)


def _port(flag: str, chosen: int | None, usual: int) -> int:
    port = free_port(chosen or usual)
    if chosen not in (None, port):
        raise UserError(f"{flag} {chosen}: the port is taken or not allowed; choose another")
    return port


class _Viewer:
    def __init__(self, topics: Topics) -> None:
        self.topics = topics
        self.last: dict[str, Any] | None = None
        self._is_offline = asyncio.Event()

    async def watch(self, config: Config, client: aiomqtt.Client) -> None:
        """Runs a daemon to its end."""
        daemon = Daemon(config)
        printing = asyncio.create_task(self._print(client))
        # As when the reader of a pipe has gone.
        printing.add_done_callback(lambda _: daemon.stop())
        await daemon.run()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._is_offline.wait(), _FAREWELL_S)
        printing.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await printing

    async def _print(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            if message.topic.value == self.topics.state:
                self.last = state = json.loads(message.payload)
                print(_line(state), flush=True)
                self._is_offline.clear()
            elif message.payload == OFFLINE.encode():
                self._is_offline.set()


def _introduce(story: Story) -> None:
    length_s = SUPPLY_FROM_S / story.days_speed + CHARGE_S / story.speed
    ending = "until Ctrl-C" if story.keeps_running else f"for about {length_s:.0f} s"
    print(
        f"The real daemon, on a SIMULATED home bank of {BATTERY.series} LiFePO4 cells of"
        f" {BATTERY.capacity_ah:g} Ah, {ending}.",
        f"{len(SUNSHINE)} days of sun and cloud pass quickly. The BMS's current sensor is"
        f" {abs(SENSOR_OFFSET_A):g} A off, so its SOC drifts.",
        "bmsd reads that same sensor, and is not told how full the bank is.",
        f"On the last evening it drives a charger, up to {TARGET_SOC:.0%}.",
        "The simulated cells follow bmsd's own model; real ones are harder.",
        "",
        f"Status page:  http://{HOST}:{story.ports.web}/",
        f"Subscribe:    mosquitto_sub -h {HOST} -p {story.ports.mqtt} -t 'bmsd/#' -v",
        "",
        f"Received on {Topics(NAME).state}:",
        _HEADING,
        sep="\n",
        flush=True,
    )


def _line(state: dict[str, Any]) -> str:
    day, time_s = divmod(round(state["sample_time_s"]), DAY_S)
    parts = [
        f"{day + 1:3} {time_s // 3600:02}:{time_s // 60 % 60:02}",
        f"{state['current_a']:7.1f} A {state['voltage_v']:6.2f} V",
        f"{100 * state['soc']:5.1f} ± {200 * state['soc_sigma']:4.1f}",
        f"{100 * state['bms']['soc']:5.0f}",
    ]
    if charger := state.get("charger"):
        parts.append(f"{charger['duty']:6.1%}  {charger['phase']}")
    return " ".join(parts + state["faults"])


def _conclude(state: dict[str, Any], true_soc: float) -> None:
    names = state["state_names"]
    print(
        f"\nEach message also carries the {len(names)}×{len(names)} covariance of:",
        ", ".join(names),
        f"Estimated SOC {100 * state['soc']:.1f} ± {200 * state['soc_sigma']:.1f} %;"
        f" the simulated bank's true SOC is {100 * true_soc:.1f} %."
        f" Its BMS says {100 * state['bms']['soc']:.0f} %.",
        sep="\n",
    )

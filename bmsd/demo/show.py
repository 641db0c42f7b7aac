"""Runs the demo, and prints what an MQTT subscriber receives."""

import asyncio
import contextlib
import json
import tempfile
from pathlib import Path
from typing import Any

import aiomqtt

from bmsd.daemon.assembly import Daemon
from bmsd.demo import story
from bmsd.demo.broker import HOST, embedded_broker, free_port
from bmsd.publish.topics import OFFLINE, Topics
from bmsd_drivers.simulator import Simulator

_HEADING = "  time  current  voltage  SOC ± 2σ, %   duty  phase"
_FAREWELL_S = 3.0


async def run_demo(speed: float, keep_running: bool) -> None:
    broker_port, web_port = free_port(1883), free_port(8080)
    with tempfile.TemporaryDirectory(prefix="bmsd-demo-") as folder:
        config = story.demo_config(Path(folder), broker_port, web_port, speed, keep_running)
        daemon, viewer = Daemon(config), _Viewer(Topics(story.NAME))
        async with embedded_broker(broker_port), aiomqtt.Client(HOST, broker_port) as client:
            _introduce(broker_port, web_port, speed, keep_running)
            await client.subscribe([(viewer.topics.state, 0), (viewer.topics.availability, 0)])
            watching = asyncio.create_task(viewer.watch(client))
            # As when the reader of a pipe has gone.
            watching.add_done_callback(lambda _: daemon.stop())
            await daemon.run()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(viewer.is_offline.wait(), _FAREWELL_S)
            watching.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await watching
    if viewer.last and isinstance(source := daemon.packs[0].source, Simulator):
        _conclude(viewer.last, source.plant.soc)


class _Viewer:
    def __init__(self, topics: Topics) -> None:
        self.topics = topics
        self.last: dict[str, Any] | None = None
        self.is_offline = asyncio.Event()

    async def watch(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            if message.topic.value == self.topics.state:
                self.last = state = json.loads(message.payload)
                print(_line(state), flush=True)
                self.is_offline.clear()
            elif message.payload == OFFLINE.encode():
                self.is_offline.set()


def _introduce(broker_port: int, web_port: int, speed: float, keep_running: bool) -> None:
    ending = "until Ctrl-C" if keep_running else f"for {story.CYCLE_S / speed:.0f} s"
    print(
        f"The real daemon, on a SIMULATED cell at {speed:g} times real time, {ending}.",
        f"The cell starts at {story.TRUE_SOC:.0%}, but bmsd is told {story.GUESSED_SOC:.0%},"
        f" and its current sensor is {1000 * story.SENSOR_OFFSET_A:.0f} mA off.",
        f"A load runs for {story.SUPPLY_AT_S / 60:.0f} minutes."
        f" Then the supply comes on, and bmsd charges to {story.TARGET_SOC:.0%}.",
        "",
        f"Status page:  http://{HOST}:{web_port}/",
        f"Subscribe:    mosquitto_sub -h {HOST} -p {broker_port} -t 'bmsd/#' -v",
        "",
        f"Received on {Topics(story.NAME).state}:",
        _HEADING,
        sep="\n",
        flush=True,
    )


def _line(state: dict[str, Any]) -> str:
    minutes, seconds = divmod(round(state["sample_time_s"]), 60)
    charger = state["charger"]
    return (
        f"{minutes:3}:{seconds:02} {state['current_a']:6.2f} A {state['voltage_v']:6.3f} V"
        f" {100 * state['soc']:5.1f} ± {200 * state['soc_sigma']:4.1f}"
        f" {charger['duty']:6.1%}  {' '.join([charger['phase'], *state['faults']])}"
    )


def _conclude(state: dict[str, Any], true_soc: float) -> None:
    names = state["state_names"]
    print(
        f"\nEach message also carries the {len(names)}×{len(names)} covariance of:",
        ", ".join(names),
        f"Estimated SOC {100 * state['soc']:.1f} ± {200 * state['soc_sigma']:.1f} %;"
        f" the simulated cell's true SOC is {100 * true_soc:.1f} %.",
        sep="\n",
    )

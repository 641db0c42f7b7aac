"""`bmsd run` as a process, between a pseudo-terminal, a broker and a folder laid out like sysfs."""

import ctypes
import json
import os
import select
import signal
import subprocess
import sys
import tempfile
import time
import tty
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import tomli_w

from bmsd.demo.broker import free_port
from bmsd.sample import Sample

BMSD = (sys.executable, "-m", "bmsd")
_IN_CLOSE_WRITE = 0x8
_PERIOD_NS = 40_000
_START_S = 60.0
# Longer than a thread waits for another to give up the interpreter.
_ASLEEP_S = 0.006


def resident_mb(pid: int, key: str = "VmRSS") -> float:
    """0 once the process has ended."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(key)) * 1024 / 1e6


def process_cpu_s(pid: int) -> float:
    return sum(map(_cpu_s, Path(f"/proc/{pid}/task").iterdir()))


def _cpu_s(thread: Path) -> float:
    return int((thread / "schedstat").read_text().split()[0]) / 1e9


def sample_line(sample: Sample) -> bytes:
    return f"{sample.current_a:.3f},{sample.voltage_v:.4f},{sample.temperature_c}\n".encode()


class Rig:
    def __init__(self, folder: Path, tables: dict[str, Any], stack: ExitStack) -> None:
        self._folder = folder
        self._sensor, port = os.openpty()
        tty.setraw(port)
        stack.callback(os.close, self._sensor)
        stack.callback(os.close, port)
        self._duty_file = self._lay_out_chip()
        self._duty_events = _watch_writes(self._duty_file)
        stack.callback(os.close, self._duty_events)

        if tables:
            self._start_daemon(stack, tables, os.ttyname(port))
        else:
            floor = (sys.executable, "-m", "bmsd.bench.cost.daemon_floor")
            self._daemon = self._start(stack, *floor, os.ttyname(port), self._duty_file)
        # A line that comes as the port opens may be the tail of one, and is left out.
        time.sleep(1.0)
        self.sent = 0

    def send(self, lines: bytes) -> None:
        """Waits while the terminal's buffer is full."""
        self.sent += lines.count(b"\n")
        while lines:
            lines = lines[os.write(self._sensor, lines) :]

    def exchange(self, line: bytes, timeout_s: float) -> float:
        """Send one sample; the seconds until the duty file has been written."""
        while self._duty_was_written(0.0):
            pass
        began_s = time.perf_counter()
        self.send(line)
        self._duty_was_written(timeout_s)
        return time.perf_counter() - began_s

    def loop_time_for(self, line: bytes) -> float:
        """Send one sample; the CPU seconds of the event loop's thread until it sleeps again."""
        before_s = after_s = self._sleeping_loop_cpu_s()
        self.send(line)
        while after_s == before_s:
            after_s = self._sleeping_loop_cpu_s()
        return after_s - before_s

    def log(self) -> str:
        return (self._folder / "log").read_text()

    def duty(self) -> float:
        return int(self._duty_file.read_text().split()[0]) / _PERIOD_NS

    def resident_mb(self, key: str = "VmRSS") -> float:
        return resident_mb(self._daemon.pid, key)

    def cpu_s(self) -> float:
        return process_cpu_s(self._daemon.pid)

    def freeze_broker(self) -> None:
        self._broker.send_signal(signal.SIGSTOP)

    def stop_and_count_lost(self) -> int:
        """Samples that were sent, and that the daemon's saved counters do not show as used."""
        time.sleep(1.0)
        self._daemon.terminate()
        self._daemon.wait()
        counters = json.loads((self._folder / "battery.json").read_text())["pipeline"]["counters"]
        rejected = sum(count for name, count in counters.items() if name.startswith("rejected"))
        return int(self.sent - counters["samples"] + rejected)

    def _sleeping_loop_cpu_s(self) -> float:
        thread = Path(f"/proc/{self._daemon.pid}/task/{self._daemon.pid}")
        while self._daemon.poll() is None:
            before_s = _cpu_s(thread)
            time.sleep(_ASLEEP_S)
            if "(sleeping)" in (thread / "status").read_text() and _cpu_s(thread) == before_s:
                return before_s
        raise RuntimeError(f"the daemon ended:\n{self.log()}")

    def _start_daemon(self, stack: ExitStack, tables: dict[str, Any], port: str) -> None:
        broker_port = free_port(0)
        config = {**tables, "state_dir": str(self._folder)}
        source = {"driver": "serial", **config.get("source", {})}
        config["source"] = source | {"channel" if source["driver"] == "can" else "port": port}
        config["mqtt"] = {"port": broker_port, **config.get("mqtt", {})}
        if "charger" in config:
            chip = str(self._duty_file.parents[1])
            config["charger"] = {"driver": "sysfs-pwm", "chip": chip, **config["charger"]}
        (self._folder / "bmsd.toml").write_text(tomli_w.dumps(config))
        self._broker = self._start(stack, sys.executable, "-m", "bmsd.demo.broker", broker_port)
        self._daemon = self._start(stack, *BMSD, "run", "--config", self._folder / "bmsd.toml")
        deadline_s = time.monotonic() + _START_S
        while "connected to the MQTT broker" not in self.log():
            if time.monotonic() > deadline_s or self._daemon.poll() is not None:
                raise RuntimeError(f"the daemon did not start:\n{self.log()}")
            time.sleep(0.1)

    def _duty_was_written(self, timeout_s: float) -> bool:
        ready, _, _ = select.select([self._duty_events], [], [], timeout_s)
        return bool(ready and os.read(self._duty_events, 4096))

    def _lay_out_chip(self) -> Path:
        channel = self._folder / "pwmchip0" / "pwm0"
        channel.mkdir(parents=True)
        for name in ("period", "duty_cycle", "enable"):
            (channel / name).write_text("0\n")
        return channel / "duty_cycle"

    def _start(self, stack: ExitStack, *command: object) -> subprocess.Popen[bytes]:
        with (self._folder / "log").open("ab") as log:
            process = stack.enter_context(subprocess.Popen([*map(str, command)], stderr=log))
        stack.callback(process.kill)
        return process


@contextmanager
def running(**tables: Any) -> Iterator[Rig]:
    """The keywords are tables of the configuration. With none, the bare floor runs instead."""
    with ExitStack() as stack:
        yield Rig(Path(stack.enter_context(tempfile.TemporaryDirectory())), tables, stack)


def _watch_writes(file: Path) -> int:
    libc = ctypes.CDLL(None)
    events: int = libc.inotify_init()
    libc.inotify_add_watch(events, bytes(file), _IN_CLOSE_WRITE)
    return events

"""Real parts for the tests: a broker, a subscriber and the installed command."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
import tty
from pathlib import Path

import paho.mqtt.client as paho
import pytest

ROOT = Path(__file__).resolve().parent.parent
DATA_DIR = Path(os.environ.get("BMSD_DATA", ROOT.parent / "shared" / "data")).resolve()
BMSD = os.environ.get("BMSD_COMMAND") or str(Path(sys.executable).with_name("bmsd"))
MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")


def require(condition, reason):
    """Skip without something that the test needs; in CI, fail."""
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def wait_for(condition, timeout_s=30.0):
    """Return the condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout_s} s"
        time.sleep(0.02)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run_bmsd(*arguments, **options):
    """Run the installed command to its end."""
    command = [BMSD, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, **options)


class Broker:
    """Mosquitto, or the embedded broker where it is not installed. It can be started again."""

    def __init__(self, folder, options="allow_anonymous true"):
        self.port = free_port()
        self.process = None
        self.config = folder / f"mosquitto-{self.port}.conf"
        # Without `user`, a broker started by root can no longer read the test's files.
        user = "user root\n" if os.geteuid() == 0 else ""
        self.config.write_text(f"{user}listener {self.port} 127.0.0.1\n{options}\n")

    def start(self):
        if os.environ.get("CI"):
            require(MOSQUITTO, "Mosquitto is not installed")
        command = (
            [MOSQUITTO, "-c", self.config]
            if MOSQUITTO
            else [sys.executable, "-m", "bmsd.demo.broker", str(self.port)]
        )
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        wait_for(lambda: is_listening(self.port))

    def stop(self):
        self.process.kill()
        self.process.wait()


class Subscriber:
    """An independent MQTT client that keeps all that it receives. Use it in a `with`."""

    def __init__(self, port, topic="#"):
        self.messages = []
        subscribed = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda client, *_: client.subscribe(topic)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _client, _data, message: self.messages.append(message)
        self.client.reconnect_delay_set(1, 1)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert subscribed.wait(10)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def texts(self, topic):
        return [m.payload.decode() for m in list(self.messages) if m.topic == topic]

    def documents(self, topic):
        return [json.loads(text) for text in self.texts(topic)]

    def publish(self, topic, payload, retain=False):
        self.client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(10)


class Daemon:
    """`bmsd run` as a process of its own, with its state in the folder. Use it in a `with`."""

    def __init__(self, folder, toml_text, environment=None):
        self.config = folder / "bmsd.toml"
        self.config.write_text(toml_text)
        self._log_path = folder / f"bmsd-{time.monotonic_ns()}.log"
        environment = {**os.environ, "STATE_DIRECTORY": str(folder), **(environment or {})}
        environment.pop("JOURNAL_STREAM", None)
        with self._log_path.open("w") as log:
            self.process = subprocess.Popen(
                [BMSD, "run", "--config", self.config], stderr=log, env=environment, cwd=folder
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        print(self.log)

    @property
    def log(self):
        return self._log_path.read_text()

    def wait_for_log(self, text):
        wait_for(lambda: text in self.log or self.process.poll() is not None, timeout_s=60)
        assert text in self.log

    def stop(self):
        """SIGTERM; returns the exit code."""
        self.process.terminate()
        return self.process.wait(30)


class SerialRig:
    """A pseudo-terminal at `port`, to which a thread sends `line` (text, a function or None)."""

    def __init__(self, folder, line="0.0,3.7,25.0", rate_hz=20):
        self.line = line
        self.received = bytearray()
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.port = folder / "tty"
        self.port.unlink(missing_ok=True)
        self.port.symlink_to(os.ttyname(self._far))
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._feed, args=(1 / rate_hz,), daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._thread.join()
        os.close(self._near)
        os.close(self._far)

    def send(self, line):
        os.write(self._near, f"{line}\n".encode())

    def _feed(self, period_s):
        while not self._closing.wait(period_s):
            line = self.line() if callable(self.line) else self.line
            with contextlib.suppress(BlockingIOError):
                if line is not None:
                    self.send(line)
                self.received += os.read(self._near, 65536)

"""A real Home Assistant as a process of its own, seen through its REST API."""

import json
import os
import subprocess
import urllib.request
from pathlib import Path

from tests.support import free_port, is_listening, wait_for

PYTHON = os.environ.get("BMSD_HOME_ASSISTANT_PYTHON")
_WITHOUT_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class HomeAssistant:
    def __init__(self, folder, broker):
        self.broker = broker
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.token_file = folder / "token"
        self._log_path = folder / "home-assistant.log"
        self._judged_lines = 0
        (folder / "configuration.yaml").touch()
        command = [
            PYTHON,
            "-P",
            Path(__file__).with_name("core.py"),
            folder,
            self.port,
            broker.port,
        ]
        with self._log_path.open("w") as log:
            self._process = subprocess.Popen(list(map(str, command)), stderr=log)

    def wait_until_ready(self):
        wait_for(lambda: self.token_file.exists() or self._process.poll() is not None, 200)
        assert self.token_file.exists(), self._log_path.read_text()
        wait_for(lambda: is_listening(self.port))

    def stop(self):
        self._process.kill()
        self._process.wait()

    def new_complaints(self):
        """Warnings and errors since the last call, such as a template's or a discovery's."""
        lines = self._log_path.read_text().splitlines()
        new, self._judged_lines = lines[self._judged_lines :], len(lines)
        return [line for line in new if line.startswith(("WARNING", "ERROR", "CRITICAL"))]

    def request(self, path, body=None):
        request = urllib.request.Request(
            f"{self.url}/api/{path}",
            data=None if body is None else json.dumps(body).encode(),
            headers={"Authorization": f"Bearer {self.token_file.read_text()}"},
        )
        with _WITHOUT_PROXY.open(request, timeout=30) as response:
            return json.load(response)

    def states(self, device=""):
        """By entity id; `device` keeps those of the battery with that name."""
        states = self.request("states")
        return {
            one["entity_id"]: one["state"] for one in states if f".{device}" in one["entity_id"]
        }

    def state(self, entity):
        return self.states().get(entity)

    def number(self, entity):
        """None while it is missing, unknown or unavailable."""
        state = self.state(entity)
        return None if state in (None, "unknown", "unavailable") else float(state)

    def set_state(self, entity, state, unit=None):
        attributes = {"unit_of_measurement": unit} if unit else {}
        self.request(f"states/{entity}", {"state": str(state), "attributes": attributes})

    def call(self, service, entity, **data):
        """Such as `call("number.set_value", "number.shed_charge_target", value=80)`."""
        self.request(f"services/{service.replace('.', '/')}", {"entity_id": entity, **data})

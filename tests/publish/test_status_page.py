"""The status server of the real process, through HTTP and in a real browser."""

import contextlib
import json
import os
import socket
import time
import urllib.error
import urllib.request

import jsonschema
import pytest
from prometheus_client.parser import text_string_to_metric_families

from bmsd.publish.web.server import MAX_CONNECTIONS
from tests.daemon.rigs import charging_pack_config, serial_config
from tests.support import ROOT, Daemon, SerialRig, free_port, wait_for

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def monitor(tmp_path, port):
    """A daemon whose sensor has not spoken yet, and that sensor."""
    with SerialRig(tmp_path, None) as rig:
        config = serial_config(rig.port, extra=f"[web]\nport = {port}")
        with Daemon(tmp_path, config) as daemon:
            daemon.wait_for_log("the status page is at")
            yield daemon, rig


def get(port, path, **options):
    request = urllib.request.Request(f"http://127.0.0.1:{port}{path}", **options)
    try:
        response = DIRECT.open(request, timeout=20)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read().decode()


def metrics(port):
    families = text_string_to_metric_families(get(port, "/metrics")[1])
    return {sample.name: sample.value for family in families for sample in family.samples}


def text(browser, element_id):
    return browser.find_element("id", element_id).text


def test_the_routes_follow_the_battery_from_waiting_to_stale(monitor, port):
    _, rig = monitor
    assert get(port, "/health")[0] == 503
    status = json.loads(get(port, "/api/status")[1])
    assert (status["status"], status["state"], status["faults"]) == ("waiting", None, [])

    rig.line = "-1.0,3.7,25.0"
    wait_for(lambda: get(port, "/health")[0] == 200)
    state = json.loads(get(port, "/api/status")[1])["state"]
    jsonschema.validate(state, json.loads((ROOT / "docs/schemas/state.schema.json").read_text()))
    assert metrics(port)["bmsd_soc_ratio"] == pytest.approx(state["soc"], abs=0.05)
    rig.send("1,2,x")
    rig.send("0,3700,25")
    wait_for(lambda: metrics(port)["bmsd_dropped_samples_total"] == 2)

    rig.line = None
    wait_for(lambda: json.loads(get(port, "/health")[1])["status"] == "stale")
    stale = metrics(port)
    assert "bmsd_soc_ratio" not in stale
    assert (stale["bmsd_online"], stale["bmsd_faults"]) == (0, 1)
    assert stale["bmsd_step_seconds_count"] == stale["bmsd_samples_total"] > 0
    assert json.loads(get(port, "/api/history")[1])["rows"][-1] is None
    assert get(port, "/api/history?span=1y")[0] == 400
    assert get(port, "/bmsd.toml")[0] == 404
    assert get(port, "/api/status", data=b"soc=1")[0] == 405
    assert get(port, "/", method="HEAD") == (200, "")


def test_browsers_that_never_read_stop_neither_the_samples_nor_the_page(monitor, port):
    daemon, rig = monitor
    rig.line = "0.0,3.7,25.0"
    with contextlib.ExitStack() as stack:
        for number in range(2 * MAX_CONNECTIONS):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            client.sendall(b"GET /page.js HTTP/1.1\r\nHost: x\r\n\r\n" * (number % 2 * 30) + b"GET")
        before = metrics(port)["bmsd_samples_total"]
        wait_for(lambda: metrics(port)["bmsd_samples_total"] > before + 10)
        assert len(os.listdir(f"/proc/{daemon.process.pid}/fd")) < 1.6 * MAX_CONNECTIONS  # noqa: PTH208
        assert daemon.stop() == 0
    assert "offline" not in daemon.log
    assert "Traceback" not in daemon.log


def test_a_taken_port_does_not_stop_the_daemon(tmp_path, port):
    with (
        socket.create_server(("127.0.0.1", port)) as squatter,
        Daemon(tmp_path, charging_pack_config(f"[web]\nport = {port}")) as daemon,
    ):
        daemon.wait_for_log("trying again")
        daemon.wait_for_log("constant_current")
        squatter.close()
        daemon.wait_for_log("the status page is at")
        assert metrics(port)["bmsd_charger_duty_ratio"] > 0


def test_the_history_survives_a_restart(monitor, port, tmp_path):
    daemon, rig = monitor
    rig.line = "-2.0,3.7,25.0"

    def answer(route):
        return json.loads(get(port, f"/api/{route}")[1])

    def energy_wh():
        return sum(day["energy_out_wh"] for day in answer("days")["days"].values())

    before_wh, origin = wait_for(energy_wh), answer("history")["origin"]
    assert origin == pytest.approx(time.time(), abs=120)
    rig.line = None
    assert daemon.stop() == 0
    with Daemon(tmp_path, daemon.config.read_text()) as again:
        again.wait_for_log("the status page is at")
        assert energy_wh() >= before_wh
        year = answer("history?span=365d")
        assert year["origin"] == origin
        assert year["rows"][0][year["columns"].index("current_a")] == -2
        assert [e["count"] for e in answer("events")["events"] if e["kind"] == "started"] == [2]


def test_the_page_updates_live_and_says_plainly_when_it_is_stale(monitor, port, browser):
    daemon, rig = monitor
    browser.get(f"http://127.0.0.1:{port}/")
    wait_for(lambda: "Waiting" in text(browser, "stale"))
    for voltage in ("3.700", "3.712"):
        rig.line = f"-1.0,{voltage},25.0"
        wait_for(lambda: f"{voltage} V" in text(browser, "readings"))  # noqa: B023
    assert text(browser, "stale") == text(browser, "charger-card") == ""
    assert text(browser, "age").startswith("Live")
    rig.line = None
    wait_for(lambda: "no samples are arriving" in text(browser, "stale"))
    assert text(browser, "faults") == "Fault: stale"
    assert browser.get_log("browser") == []
    daemon.stop()
    wait_for(lambda: "does not answer" in text(browser, "stale"))


def test_the_page_shows_a_pack_on_a_phone_in_the_dark(tmp_path, port, browser):
    phone = {"width": 360, "height": 740, "deviceScaleFactor": 2, "mobile": True}
    dark = {"features": [{"name": "prefers-color-scheme", "value": "dark"}]}
    with Daemon(tmp_path, charging_pack_config(f"[web]\nport = {port}")) as daemon:
        daemon.wait_for_log("the status page is at")
        browser.get(f"http://127.0.0.1:{port}/")
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", dark)
        wait_for(lambda: "constant current" in text(browser, "charger"))
        wait_for(lambda: len(browser.find_elements("css selector", "svg .line, svg .band")) == 5)
        assert text(browser, "cells").count("Cell") == 4
        run = browser.execute_script
        assert run("return document.documentElement.scrollWidth") == 360
        assert run("return getComputedStyle(document.body).backgroundColor") == "rgb(16, 20, 24)"
        assert "NaN" not in browser.page_source
        loaded = run("return performance.getEntriesByType('resource').map(entry => entry.name)")
        assert {name.split("/")[2] for name in loaded} == {f"127.0.0.1:{port}"}

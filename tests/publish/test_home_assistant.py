"""Discovery from the real process, read as Home Assistant would read it."""

import json

import jinja2
import pytest

from tests.daemon.rigs import charging_pack_config, serial_config
from tests.support import Daemon, SerialRig, Subscriber, wait_for

CONFIG, STATE = "homeassistant/device/bmsd_shed/config", "bmsd/shed/state"
UNITS = {
    "battery": {"%"},
    "voltage": {"V"},
    "current": {"A"},
    "power": {"W"},
    "temperature": {"°C"},
    "energy": {"Wh", "kWh"},
    "energy_storage": {"Wh", "kWh"},
    "duration": {"s", "min", "h", "d"},
}
TEMPLATES = jinja2.Environment(undefined=jinja2.StrictUndefined)


def pack(broker, mqtt=""):
    return charging_pack_config(f"[mqtt]\nport = {broker.port}\ninterval_s = 0.05\n{mqtt}")


def shown(heard):
    """What each entity shows of the latest state."""
    components = wait_for(lambda: heard.documents(CONFIG))[-1]["components"]
    state = json.loads(wait_for(lambda: heard.texts(STATE))[-1])
    values = {
        key: TEMPLATES.from_string(entity["value_template"]).render(value_json=state)
        for key, entity in components.items()
        if entity["platform"] != "button"
    }
    for key, text in values.items():
        if "unit_of_measurement" in components[key] and text != "None":
            values[key] = float(text)
    return values, state


def test_every_template_renders_the_state_of_a_charging_pack(tmp_path, broker):
    with Subscriber(broker.port) as heard, Daemon(tmp_path, pack(broker, "commands = true")):
        wait_for(lambda: shown(heard)[0]["time_to_full"] != "None")
        values, state = shown(heard)
        device = heard.documents(CONFIG)[-1]
    assert [key for key, value in values.items() if value in ("", "None")] == ["time_to_empty"]
    assert values["soc"] == pytest.approx(100 * state["soc"], abs=0.051)
    assert values["soc_uncertainty"] == pytest.approx(200 * state["soc_sigma"], abs=0.051)
    assert values["energy_in"] == pytest.approx(state["health"]["energy_in_wh"] / 1000, abs=1e-4)
    assert values["time_to_full"] == pytest.approx(state["health"]["time_to_full_s"] / 60, abs=1)
    assert (values["charger"], values["problem"], values["faults"]) == ("ON", "OFF", "clear")

    assert (device["state_topic"], device["origin"]["name"]) == (STATE, "bmsd")
    assert device["availability_topic"] == "bmsd/shed/availability"
    entities = device["components"].values()
    assert len({entity["unique_id"] for entity in entities}) == len(entities)
    for entity in entities:
        if entity["platform"] == "sensor" and (kind := entity.get("device_class")):
            assert entity["unit_of_measurement"] in UNITS[kind]
            assert (entity["state_class"] == "total_increasing") == (kind == "energy")


def test_what_a_bare_monitor_lacks_is_unknown_and_it_has_no_controls(tmp_path, broker):
    with SerialRig(tmp_path, "0.0,7.4") as rig, Subscriber(broker.port) as heard:
        extra = "fields = ['current_a', 'voltage_v']\n[estimator]\nfilter = 'coulomb'"
        config = serial_config(rig.port, broker.port, extra)
        with Daemon(tmp_path, config.replace("[source]", "series = 2\n[source]")):
            values, _ = shown(heard)
    assert {values[key] for key in ("temperature", "soh", "imbalance", "weakest_cell")} == {"None"}
    assert values["voltage"] == 7.4
    assert "command_topic" not in heard.texts(CONFIG)[-1]


def test_the_controls_act_and_show_what_they_set(tmp_path, broker):
    wishes = {"soc_target": 83, "current_limit": 0.5, "set_soc": 52, "charger": "OFF"}
    with Subscriber(broker.port) as heard, Daemon(tmp_path, pack(broker, "commands = true")):
        shown(heard)
        controls = heard.documents(CONFIG)[-1]["components"]
        assert (controls["soc_target"]["max"], controls["current_limit"]["max"]) == (90, 1.45)
        for key, value in (wishes | {"clear_faults": "PRESS"}).items():
            template = TEMPLATES.from_string(controls[key].get("command_template", "{{ value }}"))
            heard.publish(controls[key]["command_topic"], template.render(value=value))
        wait_for(lambda: len(heard.texts("bmsd/shed/reply")) == 5)
        assert all(reply["ok"] for reply in heard.documents("bmsd/shed/reply"))
        wait_for(lambda: shown(heard)[0]["charger"] == "OFF")
        values, _ = shown(heard)
    assert (values["soc_target"], values["current_limit"], values["duty"]) == (83, 0.5, 0)


def test_it_is_announced_again_when_home_assistant_or_the_broker_restarts(tmp_path, broker):
    with Daemon(tmp_path, pack(broker)):
        with Subscriber(broker.port) as heard:
            shown(heard)
            heard.publish("homeassistant/status", "online")
            wait_for(lambda: len(heard.texts(CONFIG)) == 2)
        broker.stop()
        broker.start()
        with Subscriber(broker.port) as heard:
            assert wait_for(lambda: heard.documents(CONFIG))[0]["device"]["name"] == "shed"


def test_controls_that_are_no_longer_allowed_are_removed(tmp_path, broker):
    with Subscriber(broker.port, CONFIG) as heard:
        with Daemon(tmp_path, pack(broker, "commands = true")):
            wait_for(lambda: heard.messages)
        with Daemon(tmp_path, pack(broker)):
            wait_for(lambda: '"charger": {"platform": "switch"}' in "".join(heard.texts(CONFIG)))
            wait_for(lambda: "charger" not in heard.documents(CONFIG)[-1]["components"])


def test_discovery_can_be_switched_off(tmp_path, broker):
    config = pack(broker, "home_assistant = false")
    with Subscriber(broker.port) as heard, Daemon(tmp_path, config):
        wait_for(lambda: len(heard.texts(STATE)) > 2)
        assert not heard.texts(CONFIG)

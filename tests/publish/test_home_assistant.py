"""Discovery from the real process, read as Home Assistant would read it."""

import json
from datetime import UTC, datetime

import jinja2
import pytest

from bmsd.charging.inverter.settings import InverterSettings
from bmsd.charging.settings import ChargerSettings
from bmsd.publish.entities import entities
from bmsd.publish.topics import Topics
from tests.daemon.rigs import charging_pack_config, serial_config
from tests.support import ROOT, Daemon, SerialRig, Subscriber, wait_for

CONFIG, STATE = "homeassistant/device/bmsd_shed/config", "bmsd/shed/state"
UNITS = {
    "battery": {"%"},
    "voltage": {"V", "mV"},
    "current": {"A"},
    "power": {"W"},
    "temperature": {"°C"},
    "energy": {"Wh", "kWh"},
    "energy_storage": {"Wh", "kWh"},
    "timestamp": {None},
    "duration": {"s", "min", "h", "d"},
}
TEMPLATES = jinja2.Environment(undefined=jinja2.StrictUndefined)
TEMPLATES.filters["as_datetime"] = lambda time: datetime.fromtimestamp(time, UTC)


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
    unknown = {key for key, value in values.items() if value in ("", "None")}
    assert unknown == {"time_to_empty", "last_full_charge", "bms_soc"}
    assert values["soc"] == pytest.approx(100 * state["soc"], abs=0.051)
    assert values["soc_uncertainty"] == pytest.approx(200 * state["soc_sigma"], abs=0.051)
    assert values["energy_in"] == pytest.approx(state["health"]["energy_in_wh"] / 1000, abs=1e-4)
    assert values["time_to_full"] == pytest.approx(state["health"]["time_to_full_s"] / 60, abs=1)
    cells_v = state["cells"]["voltage_v"]
    assert values["lowest_cell_voltage"] == pytest.approx(min(cells_v), abs=0.00051)
    assert values["highest_cell_voltage"] == values["cell_4_voltage"] > values["cell_1_voltage"]
    spread_mv = 1000 * (max(cells_v) - min(cells_v))
    assert values["cell_voltage_spread"] == pytest.approx(spread_mv, abs=0.51)
    assert device["components"]["cell_4_voltage"]["enabled_by_default"] is False
    assert (values["charger"], values["problem"], values["faults"]) == ("ON", "OFF", "clear")

    assert (device["state_topic"], device["origin"]["name"]) == (STATE, "bmsd")
    assert device["availability_topic"] == "bmsd/shed/availability"
    entities = device["components"].values()
    assert len({entity["unique_id"] for entity in entities}) == len(entities)
    for entity in entities:
        if entity["platform"] == "sensor" and (kind := entity.get("device_class")):
            assert entity.get("unit_of_measurement") in UNITS[kind]
            assert (entity.get("state_class") == "total_increasing") == (kind == "energy")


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


def test_no_state_meets_the_entities_of_a_charger_that_was_removed(tmp_path, broker):
    config = pack(broker, "commands = true")
    without_charger = config[: config.index("[charger]")] + config[config.index("[mqtt]") :]
    with Subscriber(broker.port, CONFIG) as heard, Daemon(tmp_path, config):
        wait_for(lambda: heard.messages)
    with Subscriber(broker.port) as heard:
        earlier = wait_for(lambda: heard.documents(CONFIG))[0]["components"]
        with Daemon(tmp_path, without_charger):
            state = json.loads(wait_for(lambda: heard.texts(STATE))[0])
    order = [message.topic for message in heard.messages if message.topic in (CONFIG, STATE)]
    assert order[:4] == [CONFIG, CONFIG, CONFIG, STATE]
    removal = heard.documents(CONFIG)[1]["components"]
    assert removal["duty"] == {"platform": "sensor"}
    for key in ("charge_phase", "duty", "charger", "soc_target", "current_limit"):
        template = TEMPLATES.from_string(earlier[key]["value_template"])
        assert template.render(value_json=state) == "None"


def test_the_inverters_limits_the_bms_and_the_last_full_charge_are_shown():
    inverter = InverterSettings(max_charge_a=100, max_discharge_a=120)
    chosen = entities(Topics("shed"), 16, None, True, inverter)
    state = {
        "bms": {"soc": 0.57},
        "usage": {"last_full_time": 1_800_000_000.0},
        "inverter": {
            "charge_voltage_v": 55.2,
            "charge_current_a": 0.0,
            "charge_current_cause": "cold",
            "discharge_current_a": 120.0,
            "full_charge": None,
        },
        "cells": {"voltage_v": []},
    }
    expected = {
        "bms_soc": "57.0",
        "last_full_charge": "2027-01-15 08:00:00+00:00",
        "charge_voltage_limit": "55.2",
        "charge_current_limit": "0.0",
        "charge_current_cause": "cold",
        "discharge_current_limit": "120.0",
        "full_charge": "OFF",
        "cell_voltage_spread": "None",
        "cell_16_voltage": "None",
    }
    templates = {key: TEMPLATES.from_string(chosen[key]["value_template"]) for key in expected}
    assert {key: each.render(value_json=state) for key, each in templates.items()} == expected
    of_bank = entities(Topics("shed"), 16, None, True, inverter, is_bank=True)
    assert of_bank.keys() & {"bms_soc", "set_soc", "imbalance", "soc_target"} == {"soc_target"}


def test_the_entities_of_the_first_release_keep_their_keys_and_names():
    """Home Assistant makes the unique id from the key, and the entity id from the name."""
    chosen = entities(Topics("shed"), 4, ChargerSettings(supply_v=24, current_a=1), True)
    released = json.loads((ROOT / "tests/stored/v1/entities.json").read_text())
    assert {key: [chosen[key]["platform"], chosen[key]["name"]] for key in released} == released


def test_discovery_can_be_switched_off(tmp_path, broker):
    config = pack(broker, "home_assistant = false")
    with Subscriber(broker.port) as heard, Daemon(tmp_path, config):
        wait_for(lambda: len(heard.texts(STATE)) > 2)
        assert not heard.texts(CONFIG)

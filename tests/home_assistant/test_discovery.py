"""Our entities and commands, as a real Home Assistant understands them."""

import json
import time
from datetime import datetime

import pytest

from bmsd.charging.inverter.status import Cause
from tests.support import Daemon, SerialRig, Subscriber, wait_for

CAUSES = {cause.value for cause in Cause}
CHARGER = 'charger = { driver = "serial", supply_v = 12.0, current_a = 1.45 }'


def config(home_assistant, name, more="", source='driver = "serial", port = "tty"'):
    return f"""
        name = "{name}"
        battery = {{ cell = "panasonic-18650pf", series = 2 }}
        source = {{ {source}, stale_after_s = 3 }}
        mqtt = {{ port = {home_assistant.broker.port}, interval_s = 0.2, commands = true }}
        {more}
    """


def announced(home_assistant, name):
    topic = f"homeassistant/device/bmsd_{name}/config"
    with Subscriber(home_assistant.broker.port, topic) as subscriber:
        return wait_for(lambda: subscriber.documents(topic))[-1]["components"]


def test_every_announced_entity_appears_and_goes_unavailable_with_the_daemon(
    home_assistant, tmp_path
):
    with (
        SerialRig(tmp_path, "-1.5,7.4,21.0"),
        Daemon(tmp_path, config(home_assistant, "van")) as daemon,
    ):
        wait_for(lambda: home_assistant.number("sensor.van_state_of_charge"), 60)
        entities = announced(home_assistant, "van").values()
        count = sum(entity.get("enabled_by_default", True) for entity in entities)
        wait_for(lambda: len(home_assistant.states("van_")) == count)
        wait_for(lambda: "unavailable" not in home_assistant.states("van_").values())
        assert home_assistant.number("sensor.van_current") == -1.5
        assert home_assistant.number("sensor.van_power") == pytest.approx(-11.1)
        assert home_assistant.number("sensor.van_temperature") == 21
        assert home_assistant.state("binary_sensor.van_problem") == "off"
        daemon.stop()
    wait_for(lambda: set(home_assistant.states("van_").values()) == {"unavailable"})


def test_it_shows_the_cells_and_the_time_of_a_full_charge(home_assistant, tmp_path):
    source = 'driver = "simulator", soc = 0.99, imbalance = 0.01, speed = 50, sensors.cells = true'
    with Daemon(tmp_path, config(home_assistant, "full", source=source)):
        wait_for(lambda: "T" in (home_assistant.state("sensor.full_last_full_charge") or ""), 60)
        when = datetime.fromisoformat(home_assistant.state("sensor.full_last_full_charge"))
        assert when.timestamp() == pytest.approx(time.time(), abs=300)
        assert 4.1 < home_assistant.number("sensor.full_lowest_cell_voltage") < 4.2
        assert 5 < home_assistant.number("sensor.full_cell_voltage_spread") < 60
        assert home_assistant.state("sensor.full_cell_1_voltage") is None
    assert home_assistant.new_complaints() == []


def test_a_bank_shows_the_inverters_limits_and_its_packs_their_cells(home_assistant, tmp_path):
    pack = """
        [[pack]]
        name = "{}"
        battery = {{ cell = "lfp", capacity_ah = 100, series = 4 }}
        source = {{ driver = "simulator", sensors.cells = true }}
    """
    bank = f"""
        name = "house"
        mqtt = {{ port = {home_assistant.broker.port}, interval_s = 0.2, commands = true }}
        [inverter]
        protocol = "pylontech"
        interface = "virtual"
        channel = "test"
        max_charge_a = 40
        max_discharge_a = 50
    """
    with Daemon(tmp_path, bank + pack.format("upper") + pack.format("lower")):
        wait_for(lambda: home_assistant.number("sensor.house_charge_voltage_limit"), 60)
        assert 12 < home_assistant.number("sensor.house_charge_voltage_limit") < 14.4
        wait_for(lambda: home_assistant.state("sensor.house_charge_current_limit_cause") in CAUSES)
        wait_for(lambda: home_assistant.number("sensor.lower_lowest_cell_voltage"))
        assert home_assistant.state("sensor.house_lowest_cell_voltage") is None
        home_assistant.call("number.set_value", "number.house_charge_target", value=70)
        wait_for(lambda: home_assistant.number("number.house_charge_target") == 70)
        home_assistant.call("switch.turn_on", "switch.house_full_charge")
        wait_for(lambda: home_assistant.state("switch.house_full_charge") == "on")
    assert home_assistant.new_complaints() == []


def test_removing_the_charger_removes_its_entities_and_logs_no_error(home_assistant, tmp_path):
    # The simulator's first state is ready at once, and so can overtake the new announcement.
    def simulated(more=""):
        return config(home_assistant, "boat", more, source='driver = "simulator"')

    with Daemon(tmp_path, simulated(CHARGER.replace("serial", "simulator"))) as daemon:
        wait_for(lambda: home_assistant.state("switch.boat_charger") == "on", 60)
        daemon.stop()
    wait_for(lambda: home_assistant.state("sensor.boat_current") == "unavailable")
    with Daemon(tmp_path, simulated()):
        wait_for(lambda: home_assistant.number("sensor.boat_voltage"), 60)
        wait_for(lambda: home_assistant.state("switch.boat_charger") is None)
    assert home_assistant.new_complaints() == []


def test_its_controls_command_the_daemon_and_show_what_holds(home_assistant, tmp_path):
    with (
        SerialRig(tmp_path, "0.0,7.4,21.0"),
        Subscriber(home_assistant.broker.port, "bmsd/shed/#") as bus,
        Daemon(tmp_path, config(home_assistant, "shed", CHARGER)),
    ):

        def published():
            return bus.documents("bmsd/shed/state")[-1]

        wait_for(lambda: home_assistant.state("switch.shed_charger") == "on", 60)
        home_assistant.call("switch.turn_off", "switch.shed_charger")
        wait_for(lambda: home_assistant.state("switch.shed_charger") == "off")

        for entity, value, field, expected in [
            ("number.shed_charge_target", 80, "soc_target", 0.8),
            ("number.shed_charge_current", 0.5, "current_limit_a", 0.5),
        ]:
            wait_for(lambda entity=entity: home_assistant.number(entity))
            home_assistant.call("number.set_value", entity, value=value)
            wait_for(lambda entity=entity, value=value: home_assistant.number(entity) == value)
            assert wait_for(lambda f=field, e=expected: published()["charger"][f] == e)

        home_assistant.call("number.set_value", "number.shed_set_state_of_charge", value=55)
        home_assistant.call("button.press", "button.shed_clear_faults")

        def replies():
            texts = [m.payload for m in list(bus.messages) if m.payload.startswith(b'{"command"')]
            return {reply["command"]: reply["ok"] for reply in map(json.loads, texts)}

        wait_for(lambda: len(replies()) == 5)
        assert all(replies().values())

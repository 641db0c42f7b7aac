"""The presets, fed with messages as each program's own source code forms them."""

import json

import pytest

from bmsd.errors import UserError
from bmsd.sample import BmsView
from tests.drivers.mqtt.playing import play
from tests.drivers.source_rigs import running, settings, source
from tests.support import Subscriber, wait_for

VENUS = "N/c0619ab00000/battery/512"


def at_once(values):
    return [(0, topic, payload) for topic, payload in values.items()]


@pytest.mark.parametrize("node", ["", "jk-bms_"])
def test_esphome_jk_with_or_without_the_nodes_name_in_each_sensors(node):
    sensors = {
        "cell_voltage_1": "3.301",
        "cell_voltage_2": "3.312",
        "cell_voltage_3": "0.000",
        "power_tube_temperature": "41.0",
        "temperature_sensor_1": "2.0",
        "temperature_sensor_2": "-200.0",
        "state_of_charge": "71",
        "errors_bitmask": "0",
        "total_voltage": "6.61",
        "current": "-12.50",
    }
    messages = [
        (0, f"jk-bms/binary_sensor/{node}charging/state", "OFF", "retained"),
        (0, f"jk-bms/binary_sensor/{node}discharging/state", "ON", "retained"),
        *at_once({f"jk-bms/sensor/{node}{name}/state": text for name, text in sensors.items()}),
    ]
    [sample] = play(messages, series=2, preset="esphome-jk", prefix="jk-bms/")
    assert sample[1:5] == (-12.5, 6.61, 2.0, (3.301, 3.312))
    assert sample.bms == BmsView(0.71, False, True)


@pytest.mark.parametrize(("keys", "current_a"), [({}, 8.25), ({"current_a": {"sign": -1}}, -8.25)])
def test_batmon_and_a_key_beside_it(keys, current_a):
    values = {
        "cell_voltages/1": 3.4,
        "temperatures/1": 10,
        "temperatures/2": 12,
        "mosfet_status/temperature": 50,
        "switch/charge": "ON",
        "problem": "ON",
        "soc/soc_percent": 55.5,
        "soc/total_voltage": 3.41,
        "soc/current": 8.25,
    }
    messages = at_once({f"van/{path}": value for path, value in values.items()})
    [sample] = play(messages, preset="batmon", prefix="van", **keys)
    assert sample[1:6] == (current_a, 3.41, 11, (3.4,), (10, 12))
    assert sample.bms == BmsView(0.555, True, None, ("other",))


def venus_message(path, value):
    return f"{VENUS}/{path}", json.dumps({"value": value})


def test_venus_gives_limits_and_alarms_but_no_warnings_and_needs_no_cells():
    values = {
        "Dc/0/Temperature": None,
        "Soc": 26,
        "Io/AllowToCharge": 0,
        "Info/MaxChargeVoltage": 53.2,
        "Info/MaxDischargeCurrent": 370,
        "Alarms/LowTemperature": 2,
        "Alarms/LowSoc": 1,
        "Dc/0/Voltage": 48.66,
        "Dc/0/Current": -3,
    }
    messages = [(0, *venus_message(*pair)) for pair in values.items()]
    [sample] = play(messages, series=15, preset="venus", prefix=VENUS)
    assert sample[1:5] == (-3, 48.66, None, ())
    assert sample.bms == BmsView(0.26, False, None, ("cold",), 53.2, None, 370)


def test_venus_is_woken_and_then_asked_only_for_this_battery(broker):
    link = source(
        "mqtt", broker={"port": broker.port}, preset="venus", prefix=VENUS, stale_after_s=2
    )
    keepalive = "R/c0619ab00000/keepalive"
    with Subscriber(broker.port) as gx, running(link) as samples:
        wait_for(lambda: gx.texts(keepalive))
        gx.publish(*venus_message("Dc/0/Voltage", 3.3))
        gx.publish(*venus_message("Dc/0/Current", 1))
        wait_for(lambda: samples and gx.texts(f"R{VENUS[1:]}/Dc/0/Current"))
    first, *later = gx.texts(keepalive)
    assert first == ""
    assert {"keepalive-options": ["suppress-republish"]} in [json.loads(t) for t in later if t]
    assert {message.topic[:2] for message in gx.messages} == {"N/", "R/"}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"preset": "venus"}, "needs prefix"),
        ({"preset": "venus", "prefix": "N/c0619ab00000"}, "battery/<instance>"),
        ({"preset": "esphome", "prefix": "jk"}, "did you mean 'esphome-jk'"),
        ({"preset": "batmon", "prefix": "a/+"}, "wildcard"),
        ({"prefix": "jk"}, "prefix needs a preset"),
    ],
)
def test_a_mistake_is_named(keys, cause):
    with pytest.raises(UserError, match=cause):
        settings("mqtt", **keys)

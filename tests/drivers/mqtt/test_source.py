"""The `mqtt` source."""

import itertools
import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.errors import UserError
from tests.drivers.mqtt.playing import play
from tests.drivers.source_rigs import readings, running, settings, source
from tests.support import MOSQUITTO, Broker, Daemon, Subscriber, require, wait_for

BARE = {"current_a": "i", "voltage_v": "v", "temperature_c": "t"}
FIELDS = {
    "current_a": {"topic": "bms", "field": "pack.ma", "gain": 0.001, "sign": -1},
    "voltage_v": {"topic": "bms", "field": "pack.v"},
}


def decode(messages, **keys):
    """Each new set of readings, without the samples that only close the time of the last."""
    return [new for new, _ in itertools.groupby(readings(play(messages, **keys)))]


@pytest.mark.parametrize("order", [1, -1])
def test_a_current_is_paired_with_the_voltage_of_its_moment_in_either_order(order):
    messages = [
        (10 * n + 0.01 * place, topic, payload)
        for n in (1, 2, 3)
        for place, (topic, payload) in enumerate([("i", b"%d" % n), ("v", b"5%d" % n)][::order])
    ]
    assert decode(messages, **BARE) == [(1, 51, None), (2, 52, None), (3, 53, None)]


def test_json_fields_are_found_and_calibrated_and_other_messages_ignored():
    messages = [(1, "bms", b'{"pack": {"ma": 2500, "v": "52.1"}}'), (2, "bms", b'{"uptime": 9}')]
    assert decode(messages, **FIELDS) == [(-2.5, 52.1, None)]


def test_an_unavailable_or_old_voltage_makes_no_sample():
    assert decode([(1, "v", b"52"), (2, "v", b"unavailable"), (3, "i", b"1")], **BARE) == []
    repeated = [(at_s, "v", b"52") for at_s in (1, 2, 3)]
    assert decode([*repeated, (100, "i", b"1")], **BARE) == []


def test_a_wildcard_is_refused():
    with pytest.raises(UserError, match="exact topic"):
        settings("mqtt", current_a="bms/+/current", voltage_v="v")


_JSON = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(["pack", "ma", "v"]), inner),
    max_leaves=5,
)
_PAYLOADS = (
    st.binary(max_size=20)
    | _JSON.map(lambda value: json.dumps(value).encode())
    | st.sampled_from([b"[" * 50_000, b"9" * 5000, b"9" * 400, b"1e308", b"3.7"])
)


@given(
    st.sampled_from([BARE, FIELDS]),
    st.lists(st.tuples(st.sampled_from(["i", "v", "t", "bms"]), _PAYLOADS), max_size=10),
)
def test_no_payload_crashes_the_decoder(keys, messages):
    found = decode([(tick / 10, *message) for tick, message in enumerate(messages)], **keys)
    assert all(math.isfinite(voltage_v) for _, voltage_v, _ in found)


def test_a_current_with_no_voltage_of_its_own_is_sent_on_and_a_lost_broker_is_a_gap(broker):
    def publish_until(count):
        with Subscriber(broker.port) as bms:
            wait_for(lambda: link.connected)
            bms.publish("v", "52")
            bms.publish("i", "1")
            wait_for(lambda: len(samples) == count)
            bms.publish("i", "1")
            wait_for(lambda: len(samples) == count + 1)

    link = source("mqtt", broker={"port": broker.port}, **BARE)
    with running(link) as samples:
        publish_until(1)
        broker.stop()
        wait_for(lambda: not link.connected)
        broker.start()
        publish_until(3)
    assert [sample.after_gap for sample in samples] == [False, False, True, False]


def test_the_daemon_takes_no_retained_message_for_a_sample(tmp_path, broker):
    config = f"""
        battery = {{ cell = "panasonic-18650pf" }}
        source = {{ driver = "mqtt", current_a = "i", voltage_v = "v" }}
        mqtt = {{ port = {broker.port}, interval_s = 0 }}
    """
    with Subscriber(broker.port) as bms:
        bms.publish("v", "4.1", retain=True)
        bms.publish("i", "-9", retain=True)
        with Daemon(tmp_path, config):

            def states():
                bms.publish("v", "3.7")
                bms.publish("i", "-1")
                return bms.documents("bmsd/battery/state")

            wait_for(lambda: len(states()) > 3)
            heard = states()
    assert {(round(s["current_a"], 6), s["voltage_v"]) for s in heard} == {(-1, 3.7)}
    # The embedded broker sends each twice.
    assert heard[-1]["counters"]["retained"] in (2, 4)


def test_each_topic_that_brings_nothing_is_named_with_its_cause(broker, caplog, monkeypatch):
    monkeypatch.setattr("bmsd_drivers.held.link._PATIENCE_S", 1.0)
    link = source("mqtt", broker={"port": broker.port}, **BARE)
    with Subscriber(broker.port) as bms:
        bms.publish("t", "20", retain=True)
        with running(link):
            wait_for(lambda: link.connected)
            bms.publish("v", "52 V")
            wait_for(lambda: "temperature_c" in caplog.text)
    assert "current_a: the topic 'i' is silent so far; check its spelling" in caplog.text
    assert "voltage_v: the topic 'v' brings no number" in caplog.text
    assert "the topic 't' is silent so far, but for a retained message" in caplog.text


def test_a_topic_that_falls_silent_is_named(broker, caplog, monkeypatch):
    monkeypatch.setattr("bmsd_drivers.held.link._PATIENCE_S", 0.2)
    link = source("mqtt", broker={"port": broker.port}, stale_after_s=0.4, **BARE)
    with Subscriber(broker.port) as bms, running(link) as samples:
        wait_for(lambda: link.connected)
        for topic in "tvi":
            bms.publish(topic, "3")
        wait_for(lambda: samples and "the topic 'i' has been silent for" in caplog.text)


def test_a_refused_login_is_named_and_its_password_is_not(tmp_path, caplog, monkeypatch):
    require(MOSQUITTO, "Mosquitto is not installed")
    monkeypatch.setenv("BMSD_MQTT_PASSWORD", "not-the-password")
    (tmp_path / "users").touch(0o600)
    broker = Broker(tmp_path, f"allow_anonymous false\npassword_file {tmp_path / 'users'}")
    broker.start()
    try:
        with running(source("mqtt", broker={"port": broker.port, "username": "pi"}, **BARE)):
            wait_for(lambda: "the broker refused the login" in caplog.text)
    finally:
        broker.stop()
    assert "not-the-password" not in caplog.text


@pytest.mark.parametrize(
    ("topic", "warns"),
    [("jk/power_tube_temperature", True), ("bms/MOSTemp", True), ("thermostat/cosmos", False)],
)
def test_a_mosfet_sensor_given_as_the_temperature_draws_a_warning(topic, warns, caplog):
    source("mqtt", **BARE | {"temperature_c": topic})
    assert ("MOSFET" in caplog.text) == warns

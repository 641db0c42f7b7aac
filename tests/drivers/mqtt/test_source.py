"""The `mqtt` source."""

import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.errors import UserError
from bmsd_drivers.mqtt.source import MqttDecoder
from tests.drivers.source_rigs import readings, running, settings, source
from tests.support import Daemon, Subscriber, wait_for

BARE = {"current_a": "i", "voltage_v": "v", "temperature_c": "t"}
FIELDS = {
    "current_a": {"topic": "bms", "field": "pack.ma", "gain": 0.001, "sign": -1},
    "voltage_v": {"topic": "bms", "field": "pack.v"},
}


def decode(messages, **keys):
    decoder = MqttDecoder(settings("mqtt", **keys))
    samples = [s for at_s, *message in messages for s in decoder.feed(*message, False, at_s)]
    return readings(samples + decoder.flush())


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
    assert decode([(1, "v", b"52"), (100, "i", b"1")], **BARE) == []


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

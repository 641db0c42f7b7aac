"""The client that the publisher and the source share, against Mosquitto."""

import asyncio
import shutil
import subprocess
import tracemalloc

import aiomqtt
import pytest

from bmsd.broker import MAX_PACKET_BYTES, BrokerSettings
from tests.support import MOSQUITTO, Broker, require


@pytest.fixture(scope="module")
def tls_broker(tmp_path_factory):
    """With an authority and a certificate made as mosquitto-tls(7) says."""
    require(MOSQUITTO and shutil.which("openssl"), "Mosquitto or OpenSSL is not installed")
    folder = tmp_path_factory.mktemp("tls")
    authority = "req -new -x509 -days 2 -extensions v3_ca -nodes -subj /CN={0} -keyout {0}.key"
    for command in (
        authority.format("ca") + " -out ca.crt",
        authority.format("other") + " -out other.crt",
        "genrsa -out server.key 2048",
        "req -out server.csr -key server.key -new -subj /CN=localhost",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt -days 2",
    ):
        subprocess.run(["openssl", *command.split()], cwd=folder, check=True, capture_output=True)
    files = f"certfile {folder}/server.crt\nkeyfile {folder}/server.key"
    broker = Broker(folder, f"allow_anonymous true\n{files}")
    broker.start()
    yield broker
    broker.stop()


async def echo_over_tls(broker, host, ca_file):
    ca_file = broker.config.with_name(ca_file)
    async with BrokerSettings(host=host, port=broker.port, tls=True, ca_file=ca_file).client() as c:
        await c.subscribe("echo")
        await c.publish("echo", "hello")
        return (await anext(c.messages)).payload


def test_certificates_made_by_mosquittos_manual_are_accepted(tls_broker):
    assert asyncio.run(echo_over_tls(tls_broker, "localhost", "ca.crt")) == b"hello"


@pytest.mark.parametrize(("host", "ca_file"), [("127.0.0.1", "ca.crt"), ("localhost", "other.crt")])
def test_another_name_or_authority_is_still_refused(tls_broker, host, ca_file):
    with pytest.raises(aiomqtt.MqttError, match="certificate verify failed"):
        asyncio.run(echo_over_tls(tls_broker, host, ca_file))


def test_a_huge_message_is_cut_as_it_arrives_and_the_next_is_whole(tmp_path, broker):
    require(shutil.which("mosquitto_pub"), "mosquitto_pub is not installed")
    (tmp_path / "huge").write_bytes(b"1" * 40_000_000)
    publish = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(broker.port), "-t", "a", "-q", "1"]

    async def receive():
        async with BrokerSettings(port=broker.port).client() as client:
            await client.subscribe("a", qos=1)
            for payload in (["-f", tmp_path / "huge"], ["-m", "small"]):
                await asyncio.to_thread(subprocess.run, publish + payload, check=True)
            return [(await anext(client.messages)).payload for _ in range(2)]

    tracemalloc.start()
    try:
        huge, small = asyncio.run(receive())
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert small == b"small"
    assert len(huge) > 0.99 * MAX_PACKET_BYTES
    assert peak_bytes < 10_000_000

import shutil
import subprocess

import pytest

from tests.daemon.rigs import charging_pack_config, serial_config
from tests.support import MOSQUITTO, Broker, Daemon, Subscriber, require, wait_for


@pytest.fixture
def guarded_broker(tmp_path):
    """Wants TLS and a password."""
    require(MOSQUITTO and shutil.which("openssl"), "Mosquitto or OpenSSL is not installed")
    commands = [
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
        " -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem",
        "mosquitto_passwd -c -b users shed secret",
    ]
    for command in commands:
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    files = {"certfile": "cert.pem", "keyfile": "key.pem", "password_file": "users"}
    broker = Broker(tmp_path, "\n".join(f"{key} {tmp_path / name}" for key, name in files.items()))
    broker.start()
    yield broker
    broker.stop()


TRUSTED = "tls = true\nca_file = 'cert.pem'\n"
FROM_ENVIRONMENT = {"BMSD_MQTT_USERNAME": "shed", "BMSD_MQTT_PASSWORD": "secret"}


@pytest.mark.parametrize(
    ("keys", "environment", "expected"),
    [
        (TRUSTED + "username = 'shed'\npassword_file = 'password'", {}, "connected to the MQTT"),
        (TRUSTED, FROM_ENVIRONMENT, "connected to the MQTT"),
        (TRUSTED, {**FROM_ENVIRONMENT, "BMSD_MQTT_PASSWORD": "secret2"}, "Not authorized"),
        ("tls = true", FROM_ENVIRONMENT, "certificate verify failed"),
    ],
)
def test_credentials_and_certificates_decide_access(
    tmp_path, guarded_broker, keys, environment, expected
):
    (tmp_path / "password").write_bytes(b"secret\r\n")
    config = serial_config(tmp_path / "none", guarded_broker.port, mqtt=keys)
    with Daemon(tmp_path, config, environment) as daemon:
        daemon.wait_for_log(expected)
        assert daemon.stop() == 0
        assert "secret" not in daemon.log.replace(str(tmp_path), "")


def test_commands_are_not_heard_unless_they_are_allowed(tmp_path, broker):
    config = f"""
        [battery]
        cell = "panasonic-18650pf"
        [source]
        driver = "simulator"
        [estimator]
        filter = "coulomb"
        soc0 = 0.5
        [mqtt]
        port = {broker.port}
        interval_s = 0
    """
    with Subscriber(broker.port) as heard, Daemon(tmp_path, config):
        wait_for(lambda: heard.texts("bmsd/battery/soc"))
        heard.publish("bmsd/battery/command/soc", "0.1")
        count = len(heard.texts("bmsd/battery/soc"))
        wait_for(lambda: len(heard.texts("bmsd/battery/soc")) > count + 2)
        assert float(heard.texts("bmsd/battery/soc")[-1]) > 0.45
        assert not heard.texts("bmsd/battery/reply")


def test_a_retained_command_is_ignored(tmp_path, broker):
    config = charging_pack_config(f"[mqtt]\nport = {broker.port}\ncommands = true")
    with Subscriber(broker.port) as heard:
        heard.publish("bmsd/shed/command/soc", "0.1", retain=True)
        with Daemon(tmp_path, config):
            wait_for(lambda: heard.texts("bmsd/shed/state"))
            heard.publish("bmsd/shed/command/current_limit", "1")
            wait_for(lambda: heard.texts("bmsd/shed/reply"))
            wait_for(
                lambda: heard.documents("bmsd/shed/state")[-1]["charger"]["current_limit_a"] == 1
            )
    state = heard.documents("bmsd/shed/state")[-1]
    assert state["soc"] > 0.4
    assert [reply["command"] for reply in heard.documents("bmsd/shed/reply")] == ["current_limit"]

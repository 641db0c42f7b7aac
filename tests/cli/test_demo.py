import re
import signal
import socket
import subprocess

from tests.support import BMSD, free_port, run_bmsd


def test_the_demo_follows_the_bank_where_its_bms_drifts_and_charges_to_the_target():
    mqtt_port, web_port = free_port(), free_port()
    result = run_bmsd("demo", "--speed", "10000", "--mqtt-port", mqtt_port, "--web-port", web_port)
    assert (result.returncode, result.stderr) == (0, "")
    assert "SIMULATED" in result.stdout
    assert f"mosquitto_sub -h 127.0.0.1 -p {mqtt_port} " in result.stdout
    assert f"http://127.0.0.1:{web_port}/" in result.stdout
    assert re.findall(r"\d%  (\w+)", result.stdout)[-1] == "done"
    ending = re.search(r"Estimated SOC (\S+) ± (\S+) .* is (\S+) .* says (\S+)", result.stdout)
    estimated, band, true, bms = map(float, ending.groups())
    assert abs(estimated - true) < band < abs(bms - true) / 2
    assert 77 < estimated < 81


def test_ctrl_c_during_the_days_ends_the_whole_demo():
    with subprocess.Popen(
        [BMSD, "demo", "--keep-running"], stdout=subprocess.PIPE, text=True
    ) as demo:
        try:
            next(line for line in demo.stdout if " V " in line)
            demo.send_signal(signal.SIGINT)
            assert "starts again" not in demo.communicate(timeout=60)[0]
            assert demo.returncode == 0
        finally:
            demo.kill()


def test_a_port_that_was_asked_for_and_is_taken_is_an_error():
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        result = run_bmsd("demo", "--web-port", squatter.getsockname()[1])
    assert result.returncode == 2
    assert "--web-port" in result.stderr

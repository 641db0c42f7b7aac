import re

from tests.support import run_bmsd


def test_the_demo_corrects_its_guess_discharges_and_charges_to_the_target():
    result = run_bmsd("demo", "--speed", "600")
    assert (result.returncode, result.stderr) == (0, "")
    assert re.search(r"mosquitto_sub -h 127.0.0.1 -p \d+", result.stdout)
    assert re.search(r"http://127.0.0.1:\d+/", result.stdout)
    received = re.findall(r"(\S+) A +\S+ V +(\S+) ± .*%  (\w+)", result.stdout)
    assert float(received[0][0]) < 0
    assert min(float(soc) for _, soc, _ in received) < 65
    assert "constant_current" in [phase for *_, phase in received]
    assert received[-1][2] == "done"
    estimated, true = re.search(r"Estimated SOC (\S+) .* true SOC is (\S+)", result.stdout).groups()
    assert abs(float(estimated) - float(true)) < 1.5
    assert 77 < float(true) < 81

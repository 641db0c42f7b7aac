import json
import re

import pytest

from tests.daemon.rigs import charging_pack_config, rest_v, serial_config
from tests.drivers.bms.made_up import MadeUpBus, MadeUpPack
from tests.support import Daemon, SerialRig, run_bmsd


def test_without_broker_or_page_the_log_and_status_show_the_soc(tmp_path):
    def status(*flags):
        result = run_bmsd("status", "--config", "bmsd.toml", *flags, cwd=tmp_path)
        return result.returncode, result.stdout + result.stderr

    with SerialRig(tmp_path, None) as rig, Daemon(tmp_path, serial_config(rig.port)) as daemon:
        daemon.wait_for_log("watches")
        assert status() == (1, "shed: waiting for its first sample\n")
        rig.line = f"0.0,{rest_v(0.6):.4f},25.0"
        daemon.wait_for_log("shed: SOC")
        assert float(re.search(r"SOC (?:about )?([\d.]+)%", daemon.log)[1]) == pytest.approx(
            60, abs=4
        )
        assert json.loads(status("--json")[1])["state"]["soc"] == pytest.approx(0.6, abs=0.04)
        rig.line = None
        daemon.wait_for_log("offline")
        code, text = status()
        assert (code, "figures are old" in text, "stale" in text) == (1, True, True)
    assert status() == (1, "bmsd: not running on bmsd.toml; start it: bmsd run\n")


def test_status_shows_the_cells_and_the_charger(tmp_path):
    with Daemon(tmp_path, charging_pack_config("")) as daemon:
        daemon.wait_for_log("samples are arriving")
        result = run_bmsd("status", "--config", daemon.config)
    assert result.returncode == 0
    assert re.search(r"cells +3\.\d+ to 3\.\d+ V, spread \d+ mV\n +charger ", result.stdout)


def test_a_first_start_on_a_virtual_bus_claims_neither_a_charge_nor_an_inverter(tmp_path):
    with MadeUpBus(tmp_path, MadeUpPack("jk", cells_v=(3.3,) * 16, allows_charge=False)) as bus:
        config = f"""battery = {{ cell = "lfp", capacity_ah = 280, series = 16 }}
            source = {{ driver = "jk", port = "{bus.port}" }}
            [inverter]
            protocol = "pylontech"
            interface = "virtual"
            max_charge_a = 50
            max_discharge_a = 50
        """
        with Daemon(tmp_path, config) as daemon:
            daemon.wait_for_log("inverter: bulk")
            said = run_bmsd("status", "--config", daemon.config).stdout
    low, soc, high = re.search(r"about (\d+)% \((\d+) to (\d+)\)", said).group(2, 1, 3)
    assert 0 <= int(low) < int(soc) <= int(high) <= 100
    assert " Ah" not in said
    assert re.search(r"charge 0 A \(bms\).*; not sent", said)

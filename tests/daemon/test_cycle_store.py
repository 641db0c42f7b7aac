import json

import pytest

from bmsd.daemon.bank.store import CycleStore
from bmsd.daemon.state.downtime import now
from tests.charging.inverter.rig import Rig

VERSION_1 = {
    "version": 1,
    "cycle": {"phase": "float", "since_full_s": 100.0, "commanded_soc_target": 0.7},
}


def test_the_cycle_resumes_and_counts_the_downtime(tmp_path):
    path, bank, moment = tmp_path / "house.inverter.json", Rig().bank, now()
    earlier = moment._replace(uptime_s=moment.uptime_s - 500, unix_time_s=moment.unix_time_s - 500)
    path.write_text(json.dumps(VERSION_1 | {"last_sample": earlier._asdict()}))
    CycleStore(path, bank, resumes=True).close(30)
    assert (bank.cycle.phase, bank.cycle.commanded_soc_target) == ("float", 0.7)
    assert bank.cycle.since_full_s >= 600
    assert json.loads(path.read_text())["cycle"] == bank.cycle._asdict()


@pytest.mark.parametrize(
    "text", ["", "[]", '{"version": 2}', '{"version": 1, "last_sample": null}']
)
def test_a_damaged_file_is_kept_and_the_charge_starts_anew(tmp_path, text):
    path, bank = tmp_path / "house.inverter.json", Rig().bank
    path.write_text(text)
    CycleStore(path, bank, resumes=True).close(30)
    assert bank.cycle.phase == "bulk"
    assert (tmp_path / "house.inverter.json.damaged-1").read_text() == text

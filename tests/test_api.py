import csv
import io
import json
import re

import numpy as np
import pytest

import bmsd
from tests.daemon.rigs import simulate
from tests.support import ROOT, run_bmsd

CELL = "panasonic-18650pf"
SAMPLES, TRUTH = simulate(0.8, np.tile([0.0] * 10 + [-3.0] * 20, 20))
COLUMNS = np.array([sample[:4] for sample in SAMPLES]).T


def test_arrays_give_what_bmsd_replay_gives_and_find_the_truth(tmp_path):
    log = tmp_path / "log.csv"
    header = "time_s,current_a,voltage_v,temperature_c"
    np.savetxt(log, COLUMNS.T, delimiter=",", header=header, comments="")
    replayed = run_bmsd("replay", log, "--cell", CELL, "--soc0", 0.3, "--out", "-").stdout
    trace = bmsd.estimate_soc(*COLUMNS, cell=CELL, soc0=0.3)
    expected = [float(row["soc"]) for row in csv.DictReader(io.StringIO(replayed))]
    np.testing.assert_allclose(trace.soc, expected, atol=1e-8)
    assert trace.soc[-1] == pytest.approx(TRUTH[0], abs=0.015)


def test_a_rejected_sample_is_nan_in_its_own_place():
    time_s, current_a, voltage_v, _ = COLUMNS[:, :10].copy()
    voltage_v[4] = np.nan
    trace = bmsd.estimate_soc(list(time_s), current_a, voltage_v, 20, cell=CELL, filter="ekf")
    assert np.flatnonzero(np.isnan(trace.soc)).tolist() == [4]


def test_a_missing_or_masked_reading_is_rejected_and_a_date_is_refused():
    estimator = bmsd.Estimator(CELL, filter="ekf")
    assert estimator.step(0, None, 3.7) is None
    trace = estimator.run([1, 2], np.ma.masked_equal([0, -9], -9), [3.7, 3.7])
    assert np.isnan(trace.soc).tolist() == [False, True]
    with pytest.raises(bmsd.UserError, match=r"time_s must be one number: .* to seconds"):
        estimator.step(np.datetime64("2024-01-01", "ns"), 0, 3.7)


def test_an_ambient_sensor_gets_the_cells_own_heat_added():
    def last_voltage_v(sensor):
        arrays = np.arange(0, 600, 10), [-6] * 60, [3.2] * 60, 0
        options = {"filter": "coulomb", "soc0": 0.9, "temperature_sensor": sensor}
        return bmsd.estimate_soc(*arrays, cell=CELL, **options).predicted_voltage_v[-1]

    assert last_voltage_v("ambient") > last_voltage_v("cell") + 0.02


def test_changing_a_result_does_not_change_the_estimator():
    estimator = bmsd.Estimator(CELL, filter="coulomb", soc0=0.5)
    estimator.step(0, 0, 3.7).state[:] = 0
    assert estimator.step(1, 0, 3.7).soc == pytest.approx(0.5)


def test_a_restored_estimator_carries_on_and_another_battery_is_refused():
    first = bmsd.Estimator(CELL)
    before = first.run(*COLUMNS[:, :300]).soc[-1]
    saved = json.loads(json.dumps(first.save()))
    second = bmsd.Estimator(CELL, soc0=0.1)
    second.restore(saved)
    assert second.step(*COLUMNS[:, 300]).soc == pytest.approx(before, abs=0.002)
    with pytest.raises(bmsd.UserError, match="its series is 1, not 4"):
        bmsd.Estimator(CELL, series=4).restore(saved)
    with pytest.raises(bmsd.UserError, match="damaged"):
        second.restore(saved | {"pipeline": {}})
    assert second.health().charge_out_ah == first.health().charge_out_ah


@pytest.mark.parametrize(
    ("arrays", "options", "cause"),
    [
        (([0, 1], [0], [3.7, 3.7]), {}, "current_a needs one value for each sample"),
        ((["a"], [0], [3.7]), {}, "time_s must hold numbers"),
        ((np.array(["2024-01-01"], "datetime64[ns]"), [0], [3.7]), {}, "to seconds"),
        (COLUMNS[:, ::-1], {}, "oldest first"),
        (COLUMNS * [[1], [-1], [1], [1]], {}, "negate current_a"),
        (([0], [0], [3.7]), {"cell": None}, "cell"),
        (([0], [0], [3700]), {}, "check the unit"),
        (([0], [0], [3.7]), {"soc0": 50}, "soc0"),
        (([0], [0], [3.7]), {"filter": "efk"}, "unknown filter"),
        (([0], [0], [3.7]), {"cell": "lfp"}, "capacity"),
    ],
)
def test_a_mistake_names_its_cause(arrays, options, cause):
    with pytest.raises(bmsd.UserError, match=cause):
        bmsd.estimate_soc(*arrays, **{"cell": CELL} | options)


def test_the_examples_of_the_docs_run(capsys):
    page = (ROOT / "docs" / "python-api.md").read_text()
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, {})
    assert len(capsys.readouterr().out.splitlines()) == 2

import json

import numpy as np
import pytest

from bmsd.bench.definitions import Trial
from bmsd.bench.scenarios import load_recording, run_trial, score
from bmsd.cell.file import load_cell
from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel
from bmsd.errors import UserError
from bmsd.filters.kalman.sigma_point import CdkfSettings
from bmsd.filters.learned.ensemble import Ensemble
from bmsd.filters.learned.narx import Narx, NarxSettings
from bmsd.filters.learned.network import BUILT_IN, Network, NetworkFile, read_networks
from bmsd.filters.registry import find_filter
from bmsd.pipeline.estimator import Estimation

CELL = load_cell("panasonic-18650pf")
SHIPPED = BUILT_IN / "panasonic-18650pf.json"


def networks(*changes):
    """Unless changed, a network whose output is 0."""
    plain = {"temperature_c": 25, "current_range_c": (-5, 5), "validation_rms": 0.01}
    plain |= {"hidden": [[0] * 5] * 9, "output": [0] * 6, "narx_mae": 0.01, "cdkf_mae": 0.03}
    each = [Network(**plain | change) for change in changes or [{}]]
    return NetworkFile(cell=CELL.name, command="", voltage_range_v=(2.5, 4.2), networks=each)


def drifting(c_rate, **more):
    return {"output": [0, 0, 0, 0, 0, c_rate], **more}


def run(estimator, steps, guess=0.5):
    """Each step is (dt_s, current_a, voltage_v) or that and a temperature.

    A network is told the guess, and so runs alone from the first step.
    """
    for number, (dt_s, current_a, voltage_v, *rest) in enumerate(steps):
        drive = Drive(dt_s, current_a, *rest or [25.0])
        if number == 0 and guess is not None:
            estimator.start(drive._replace(dt_s=0.0), np.array([voltage_v]), guess)
            if isinstance(estimator, Narx):
                estimator.set_soc(np.array([guess]), 0.3)
        estimator.step(drive, np.array([voltage_v]))
    return estimator.state[0, 0]


def sigma(estimator):
    return np.sqrt(estimator.covariance[0, 0, 0])


def test_the_network_has_two_input_and_two_feedback_delays():
    random = np.random.default_rng(1)
    hidden, output = 0.3 * random.standard_normal((9, 5)), random.standard_normal(6)
    c_rates, voltages_v = random.uniform(-2, 2, 30), random.uniform(3, 4, 30)
    i, v = [c_rates[0]] * 2, [(voltages_v[0] - 3.35) / 0.85] * 2
    y = [0.5 - c_rates[0] / 3600, 0.5]
    for c_rate, voltage_v in zip(c_rates, voltages_v, strict=True):
        i.append(c_rate)
        v.append((voltage_v - 3.35) / 0.85)
        inputs = [*i[:-4:-1], *v[:-4:-1], 2 * y[-1] - 1, 3600 * (y[-1] - y[-2]), 1]
        y.append(y[-1] + np.dot([*np.tanh(inputs @ hidden), 1], output) / 3600)
    narx = Narx(CELL, networks({"hidden": hidden.tolist(), "output": output.tolist()}), 1)
    steps = [(1.0, c * CELL.capacity_ah, v) for c, v in zip(c_rates, voltages_v, strict=True)]
    assert run(narx, steps) == pytest.approx(y[-1], abs=1e-12)


@pytest.mark.parametrize("dt_s", [0.01, 0.3, 2.5, 30.0])
def test_any_sample_rate_gives_the_result_of_one_hertz(dt_s):
    def final_soc(dt_s):
        count = round(30 / dt_s)
        steps = [(dt_s, -3.0, 3.6)] * count + [(dt_s, 1.0, 3.8)] * count
        return run(NarxSettings().create(CELL), steps)

    assert final_soc(dt_s) == pytest.approx(final_soc(1.0), abs=1e-9)


def test_a_step_of_years_is_counted_and_not_simulated():
    narx = Narx(CELL, networks(), 1)
    assert run(narx, [(3.6e8, -1e-6 * CELL.capacity_ah, 3.7)]) == pytest.approx(0.4)


def test_current_beyond_the_training_data_is_counted():
    narx = Narx(CELL, networks(), 1)
    assert run(narx, [(1.0, -8 * CELL.capacity_ah, 3.2)] * 12) == pytest.approx(0.49)


def test_the_nearest_temperatures_network_is_used():
    pair = networks(drifting(-1, temperature_c=0), drifting(1, temperature_c=30))
    assert run(Narx(CELL, pair, 1), [(1.0, 0, 3.7, 14.0)] * 36) == pytest.approx(0.49)
    assert run(Narx(CELL, pair, 1), [(1.0, 0, 3.7, 16.0)] * 36) == pytest.approx(0.51)


@pytest.mark.parametrize(("voltage_v", "soc"), [(4.2, 1), (2.5, 0)])
def test_a_voltage_limit_resets_it_at_rest_but_not_in_or_just_after_a_pulse(voltage_v, soc):
    narx = Narx(CELL, networks(), 1)
    assert run(narx, [(1.0, 3.0 if soc else -3.0, voltage_v)]) == 0.5
    assert run(narx, [(1.0, 0.0, voltage_v)] * 30, guess=None) == 0.5
    assert sigma(narx) > 0.2
    assert run(narx, [(1.0, 0.0, voltage_v)] * 30, guess=None) == soc
    assert sigma(narx) == pytest.approx(0.01), "with the start forgotten, σ is the validation error"


def test_the_cdkf_finds_the_networks_start_and_again_after_a_gap():
    narx = Narx(CELL, networks(drifting(-0.1)), 1)
    narx.start(Drive(0.0, 0.0, 25.0), np.array([3.7]), 0.95)
    for rest_v in (3.7, 4.05):
        found = run(narx, [(1.0, 0, rest_v)] * 600, None)
        assert found == pytest.approx(float(EscModel(CELL).soc_at(rest_v, 25.0)), abs=0.04)
        assert run(narx, [(1.0, 0, 3.9)] * 360, None) == pytest.approx(found - 0.01), "alone"
        narx.skip(7200)


@pytest.mark.parametrize("name", ["panasonic-18650pf", "a123-18650"])
def test_the_shipped_networks_hold_still_through_an_hours_rest(name):
    cell = load_cell(name)
    rest_v = float(EscModel(cell).ocv_v(0.5, 25.0))
    assert run(NarxSettings().create(cell), [(30.0, 0, rest_v)] * 120) == pytest.approx(
        0.5, abs=0.02
    )


@pytest.mark.parametrize("path", sorted(BUILT_IN.glob("*.json")), ids=lambda path: path.stem)
def test_the_shipped_networks_name_their_command_and_their_data(path):
    shipped = read_networks(path)
    assert shipped.command.startswith("bmsd train $BMSD_DATA/")
    assert "/test/" not in shipped.command
    assert shipped.credit


@pytest.mark.parametrize("name", ["narx", "ensemble"])
def test_a_cell_without_networks_is_sent_to_bmsd_train(name):
    with pytest.raises(UserError, match="bmsd train"):
        find_filter(name)().create(load_cell("lfp", 100))
    with pytest.raises(UserError, match="trained for the cell 'panasonic-18650pf'"):
        find_filter(name)(network=SHIPPED).create(load_cell("lfp", 100))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda file: file.update(version=2), "newer"),
        (lambda file: file.pop("version"), "version: missing"),
        (lambda file: file["networks"].clear(), "networks"),
        (lambda file: file["networks"][0]["hidden"][3].pop(), "networks.0.hidden.3"),
        (lambda file: file["networks"][0].update(output=[np.nan] * 6), "output"),
        (lambda file: file["networks"][0].update(narx_mae=0), "narx_mae"),
        (lambda file: file["voltage_range_v"].reverse(), "voltage_range_v"),
    ],
)
def test_a_damaged_network_file_is_refused_by_key(tmp_path, edit, message):
    values = json.loads(SHIPPED.read_text())
    edit(values)
    (tmp_path / "bad.json").write_text(json.dumps(values))
    with pytest.raises(UserError, match=message):
        read_networks(tmp_path / "bad.json")


@pytest.mark.parametrize("content", [b"", b"[1]", b"\x80\x04pickle", b"[" * 100_000], ids=len)
def test_another_kind_of_file_is_refused(tmp_path, content):
    (tmp_path / "bad.json").write_bytes(content)
    with pytest.raises(UserError, match=r"bad\.json"):
        read_networks(tmp_path / "bad.json")


def joined(network, sync_s=1e9):
    """An ensemble and a lone CDKF, at rest up to the moment that the network joins."""
    ensemble, cdkf = Ensemble(CELL, networks(network), 1, sync_s), CdkfSettings().create(CELL)
    sigmas = []
    for second in range(2000):
        socs = [run(each, [(1.0, 0, 3.7)], None if second else 0.9) for each in (ensemble, cdkf)]
        sigmas.append(sigma(cdkf))
        assert socs[0] == socs[1], "until then the CDKF runs alone"
        if ensemble.extras()["narx_weight"][0]:
            assert 3 * abs(sigmas[-1] - sigmas[-min(11, len(sigmas))]) / 10 < 1e-4
            return ensemble, cdkf
    raise AssertionError("the network never joined")


def test_the_members_are_weighted_by_their_inverse_errors():
    ensemble, cdkf = joined(drifting(1.0))
    narx_soc = cdkf.state[0, 0] + 18 / 3600
    soc, cdkf_soc = (run(each, [(1.0, 0, 3.7)] * 18, None) for each in (ensemble, cdkf))
    assert soc == pytest.approx((narx_soc / 0.01 + cdkf_soc / 0.03) / (1 / 0.01 + 1 / 0.03))
    assert sigma(ensemble) > sigma(cdkf)


@pytest.mark.parametrize(("narx_mae", "blamed"), [(0.5, "narx"), (0.001, "cdkf")])
def test_members_that_drift_apart_are_reweighted(narx_mae, blamed):
    ensemble, _ = joined(drifting(5.0, narx_mae=narx_mae, cdkf_mae=0.1))
    before = ensemble.extras()["narx_weight"][0]
    run(ensemble, [(1.0, 0, 3.7)] * 60, None)
    after = ensemble.extras()["narx_weight"][0]
    assert after < before if blamed == "narx" else after > before


def test_synchronising_moves_the_cdkf_to_the_ensembles_soc():
    ensemble, _ = joined(drifting(0.5), sync_s=30)
    run(ensemble, [(1.0, 0, 3.7)] * 600, None)
    assert ensemble.predicted_voltage_v[0] > 3.705


def test_after_a_gap_the_cdkf_is_alone_again():
    ensemble, _ = joined(drifting(1.0))
    ensemble.skip(3600)
    soc = run(ensemble, [(0.01, 0, 4.05)], None)
    assert ensemble.extras()["narx_weight"][0] == 0
    assert soc == pytest.approx(float(EscModel(CELL).soc_at(4.05, 25.0)), abs=0.05)


def test_the_ensemble_meets_the_papers_error_on_real_fuds(data_dir):
    recording = load_recording(next(data_dir.glob("calce-a123/test/*FUDS-25-*")), 1.064)
    track = run_trial(Estimation.named("ensemble"), load_cell("a123-18650"), recording, Trial())
    assert score([track]).error <= 0.74

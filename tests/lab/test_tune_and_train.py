import csv
import io
import json
from itertools import islice
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from scipy.stats import norm

from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel
from bmsd.cli.app import build_app
from bmsd.daemon.config import load_config
from bmsd.errors import UserError
from bmsd.filters.kalman.settings import KalmanSettings
from bmsd.filters.learned.narx import NarxSettings
from bmsd.filters.registry import FILTERS, find_filter
from bmsd.filters.tuning_file import Tuning, read_tuning, write_tuning
from bmsd.lab.referenced import read_referenced, run_filter
from bmsd.lab.train import optimise, runs
from bmsd.lab.train.networks import group_by_temperature, train
from bmsd.lab.tune.search import OBJECTIVES, search, trials, tunable_settings
from bmsd.lab.tune.swarm import fly
from tests.support import run_bmsd

CELL = load_cell("nmc", 3.0)
FLAGS = ("--cell", "nmc", "--capacity-ah", "3")
KALMAN_FILTERS = [name for name in FILTERS if issubclass(find_filter(name), KalmanSettings)]


def write_discharge(path, steps=600, first_soc=1.0, series=1):
    """Simulated, at 5 s, with more resistance than the model. Returns the last SOC."""
    model = EscModel(CELL.with_resistance(1.1))
    currents_a = [0.0, *np.random.default_rng(0).uniform(-6, 1, steps // 4).repeat(4)]
    state, lines = model.rest_state(np.array(first_soc)), ["time_s,current_a,voltage_v"]
    for number, current_a in enumerate(currents_a):
        drive = Drive(5.0, current_a, 25.0)
        state = model.propagate(state, drive)
        lines.append(f"{5 * number},{current_a},{series * model.measure(state, drive)}")
    path.write_text("\n".join(lines) + "\n")
    return state[0]


@pytest.fixture(scope="module")
def discharge(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "discharge.csv"
    last_soc = write_discharge(path)
    [log], _ = read_referenced(path, Battery(CELL))
    return SimpleNamespace(path=path, last_soc=last_soc, log=log)


def last_soc_of_replay(*arguments):
    result = run_bmsd("replay", *arguments, *FLAGS, "--out", "-")
    assert result.returncode == 0, result.stderr
    return float(list(csv.DictReader(io.StringIO(result.stdout)))[-1]["soc"])


def tuned(name, log, objective="error", iterations=6, seed=0):
    arguments = (tunable_settings(name), CELL, trials([log], CELL), OBJECTIVES[objective])
    return list(islice(search(*arguments, particles=12, seed=seed), iterations))[-1]


def test_the_reference_is_the_true_soc_of_a_pack_that_starts_full(tmp_path):
    last_soc = write_discharge(tmp_path / "pack.csv", 100, series=4)
    [log], _ = read_referenced(tmp_path / "pack.csv", Battery(CELL, series=4))
    assert log.soc[[0, -1]] == pytest.approx([1, last_soc], abs=1e-3)


def test_resampling_keeps_the_charge(discharge):
    even = discharge.log.resampled(1.0)
    assert 1 + np.cumsum(even.current_a) / 3600 / 3.0 == pytest.approx(even.soc)


def test_the_swarm_finds_the_lowest_of_many_minima_and_ignores_failures():
    def rastrigin(swarm):
        cost = np.sum((swarm - 1) ** 2 + 10 * (1 - np.cos(2 * np.pi * (swarm - 1))), axis=1)
        return np.where(swarm[:, 0] < -4, np.nan, cost)

    box = np.full(2, -5.0), np.full(2, 5.0)
    flight = list(islice(fly(rastrigin, np.array([3.0, 3.0]), box, particles=50, seed=0), 60))
    assert flight[-1].position == pytest.approx([1, 1], abs=0.01)
    assert flight[-1].start_cost == pytest.approx(8)


def test_the_default_objective_is_the_ranked_probability_score():
    claim = SimpleNamespace(state=np.array([[0.53]]), covariance=np.array([[[0.02**2]]]))
    soc = np.linspace(0, 1, 200_001)
    by_definition = np.trapezoid((norm.cdf(soc, 0.53, 0.02) - (soc >= 0.5)) ** 2, soc)
    assert OBJECTIVES["error"](claim, 0.5)[0] == pytest.approx(by_definition, rel=1e-3)


def test_tuning_beats_the_defaults_and_follows_its_seed(discharge):
    best = tuned("ekf", discharge.log)
    assert best.cost < best.start_cost
    assert tuned("ekf", discharge.log) == best != tuned("ekf", discharge.log, seed=1)


def test_the_papers_fitness_runs_to_the_least_noise_allowed(discharge):
    best = tuned("ekf", discharge.log.part(slice(100)), "covariance", iterations=25)
    assert best.settings["state_noise"] == pytest.approx(KalmanSettings.TUNABLE["state_noise"][0])


@pytest.mark.parametrize("name", KALMAN_FILTERS)
def test_every_kalman_filter_can_be_tuned_and_accepts_the_result(name, discharge, tmp_path):
    best = tuned(name, discharge.log.part(slice(60)), iterations=2)
    assert best.cost <= best.start_cost
    write_tuning(tmp_path / "tuned.toml", Tuning(filter=name, settings=best.settings))
    assert read_tuning(tmp_path / "tuned.toml").settings == best.settings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('version = 2\nfilter = "ekf"\n[settings]', "newer"),
        ('filter = "ekf"\n[settings]', "version: missing"),
        ('version = 1\nfilter = "efk"\n[settings]', "unknown filter"),
        ('version = 1\nfilter = "ekf"\n[settings]\nsoc_nois = 1e-4', "did you mean 'soc_noise'"),
        ('version = 1\nfilter = "ekf"\n[settings]\nsoc_noise = -1', r"\[settings\] soc_noise"),
    ],
)
def test_an_unfit_tuning_file_is_refused_by_key(tmp_path, text, message):
    (tmp_path / "tuned.toml").write_text(text)
    with pytest.raises(UserError, match=message):
        read_tuning(tmp_path / "tuned.toml")


def test_both_stages_of_training_hand_the_optimiser_their_true_jacobian(discharge, monkeypatch):
    stretches = runs.trained_stretches(discharge.log.resampled(1.0).part(slice(300)), 3.0)
    data, random = runs.side_by_side(stretches, (2.5, 4.2)), np.random.default_rng(0)
    weights, direction = 0.4 * random.standard_normal((2, optimise.WEIGHTS))
    solver = Mock(return_value=Mock(x=weights))
    monkeypatch.setattr(optimise, "least_squares", solver)
    optimise.train_closed_loop(optimise.train_open_loop(data, random), data, 1)
    assert solver.call_count == 2
    for call in solver.call_args_list:
        errors, _, jacobian = call.args
        above, below = (errors(weights + step * direction) for step in (1e-6, -1e-6))
        assert jacobian(weights) @ direction == pytest.approx((above - below) / 2e-6, abs=1e-8)


def test_training_follows_its_seed_and_never_sees_the_held_out_blocks(discharge, monkeypatch):
    monkeypatch.setattr(runs, "simulated_stretches", lambda *_: [])
    [[log]], _ = group_by_temperature([discharge.log.part(slice(440))])
    spoilt = log._replace(soc=log.soc + 0.2 * runs.is_held_out(len(log.soc)))
    clean, other = (
        train([[each]], CELL, iterations=2, seed=0).networks[0] for each in (log, spoilt)
    )
    assert clean.hidden == other.hidden
    assert clean.validation_rms < 0.02 < 0.1 < other.validation_rms


def test_a_simulated_load_gives_way_at_the_voltage_limits():
    load = runs.random_load(20.0, np.random.default_rng(0))
    cold = runs.simulate(EscModel(CELL), load, 0.9, -10.0)
    assert CELL.min_v < cold.voltage_v.min() < cold.voltage_v.max() < CELL.max_v
    assert 0 < np.abs(cold.c_rate).sum() < np.abs(load[: len(cold.soc)]).sum()
    assert cold.soc == pytest.approx(0.9 + np.cumsum(cold.c_rate) / 3600, abs=1e-4)


def test_each_temperature_gets_its_own_network_and_short_logs_are_noted(discharge):
    log = discharge.log
    logs = [log._replace(temperature_c=log.temperature_c + rise) for rise in (0, -20, 2)]
    groups, notes = group_by_temperature([*logs, log.part(slice(50))])
    assert [[round(each.temperature_c[0]) for each in group] for group in groups] == [[5], [25, 27]]
    assert "1 of 4" in notes[0]


def test_a_gentle_log_founds_no_network_and_is_not_drawn_more_for_being_long(discharge):
    log = discharge.log
    gentle = log._replace(current_a=log.current_a / 20, temperature_c=log.temperature_c - 10)
    assert [len(group) for group in group_by_temperature([gentle, log])[0]] == [2]
    drawn = runs.draw([["slow"] * 500, ["drive"] * 30], np.random.default_rng(0))
    assert drawn.count("slow") == drawn.count("drive") == runs.MOST_STRETCHES / 2


def test_logs_too_long_to_tune_on_are_refused(discharge):
    with pytest.raises(UserError, match="the limit is 200,000"):
        trials([discharge.log] * 400, CELL)


def test_the_daemon_finds_a_tuning_file_beside_its_configuration(tmp_path):
    found = {"soc_noise": 1e-3, "voltage_noise": 3.0}
    write_tuning(tmp_path / "tuned.toml", Tuning(filter="ukf", settings=found))
    (tmp_path / "bmsd.toml").write_text(
        '[battery]\ncell = "a123-18650"\n[source]\ndriver = "serial"\nport = "none"\n'
        '[estimator]\ntuning_file = "tuned.toml"\nvoltage_noise = 2.0\n'
    )
    estimation = load_config(tmp_path / "bmsd.toml").estimation
    assert estimation.settings == find_filter("ukf")(soc_noise=1e-3, voltage_noise=2.0)


def test_replay_runs_with_what_tune_wrote(discharge, tmp_path):
    out = tmp_path / "tuned.toml"
    result = run_bmsd("tune", discharge.path, *FLAGS, "--iterations", 3, "--out", out)
    assert result.returncode == 0, result.stderr
    assert "100%" in result.stderr
    soc = last_soc_of_replay(discharge.path, "--tuning-file", out, "--soc0", 0.5)
    assert soc == pytest.approx(discharge.last_soc, abs=0.03)


def test_what_train_wrote_runs_in_replay_and_has_learned_to_read_the_voltage(discharge, tmp_path):
    out = tmp_path / "network.json"
    result = run_bmsd("train", discharge.path, *FLAGS, "--iterations", 25, "--out", out)
    assert result.returncode == 0, result.stderr
    assert json.loads(out.read_text())["command"].startswith("bmsd train ")
    last_soc = write_discharge(tmp_path / "later.csv", first_soc=0.9)
    flags = ("--filter", "narx", "--network", out, "--soc0", 0.8)
    assert last_soc_of_replay(tmp_path / "later.csv", *flags) == pytest.approx(last_soc, abs=0.03)
    narx = NarxSettings(network=out).create(CELL)
    steps = run_filter(narx, discharge.log, 1.0)
    next(steps)
    narx.set_soc(np.array([0.9]), 0.01)
    *_, last = (narx.state[0, 0] for _ in steps)
    assert abs(last - discharge.last_soc) < 0.095, "a counter would keep all ten points"


@pytest.mark.parametrize(
    ("command", "log", "flags", "message"),
    [
        ("tune", {}, ["--filter", "augmented"], "bmsd fit"),
        ("tune", {}, ["--objective", "eror"], "did you mean 'error'"),
        ("tune", {}, ["--particles", "1"], "--particles"),
        ("tune", {}, ["--seed", "-1"], "--seed"),
        ("tune", {"steps": 20}, [], "50 samples"),
        ("tune", {"first_soc": 0.6}, [], "never seen full"),
        ("train", {"series": 4}, [], "--series"),
        ("train", {}, ["--iterations", "0"], "--iterations"),
        ("train", {}, [], "35 minutes"),
        ("train", {}, ["--out", "log.csv"], "also an input"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(tmp_path, monkeypatch, command, log, flags, message):
    monkeypatch.chdir(tmp_path)
    write_discharge(tmp_path / "log.csv", **{"steps": 100} | log)
    with pytest.raises(UserError, match=message):
        build_app((command,))([command, "log.csv", *FLAGS, "--out", "out", *flags])
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]

"""The fit on simulated cells, whose parameters are known."""

from dataclasses import replace

import numpy as np
import pytest

from bmsd.cell.file import load_cell
from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel
from bmsd.errors import UserError
from bmsd.lab.fit.fitting import fit_cell
from bmsd.lab.fit.regression.problem import residual
from bmsd.lab.fit.regression.residual import rms_error_v
from bmsd.lab.fit.request import Request
from bmsd.lab.fit.sensitivity import sensitivities, typical_log
from bmsd.lab.fit.tracks.glitches import mend
from tests.cell.cells import with_instant_hysteresis
from tests.lab.simulated_logs import KNOWN, Bench, without

TRUTH, SOC = EscModel(KNOWN), np.linspace(0.25, 0.95, 15)
BANK = load_cell("lfp", 280)


def fit(*logs, capacity_ah=5.0, **flags):
    return fit_cell(logs, Request(capacity_ah=capacity_ah, **flags))


def ocv_error_v(fitted, truth=TRUTH):
    return np.abs(EscModel(fitted.cell).ocv_v(SOC, 25) - truth.ocv_v(SOC, 25)).max()


def slow_test(cell=KNOWN, to_soc=0.998, air_c=25):
    return Bench(cell, air_c, dt_s=120).steady(-0.05, 0.0).rest(3600).steady(0.05, to_soc)


@pytest.fixture(scope="module")
def drive():
    return Bench().drive(0.02).rest(600).log("drive")


@pytest.fixture(scope="module")
def laboratory(drive):
    cold, hot = (Bench(air_c=c, seed=c).drive(0.05).rest(1200).log(f"{c}") for c in (0, 40))
    charge = Bench(soc=0.05, dt_s=10).rest(60).charge().log("charge")
    pulses = Bench()
    for soc in np.arange(0.9, 0.1, -0.1):
        pulses.steady(-1, soc).rest(300)
        for c_rate in (-0.3, 0.3, -1.5, 1.5, -3):
            pulses.steady(c_rate, pulses.state[0] + c_rate * 20 / 3600).rest(60)
    return fit(
        drive,
        cold,
        hot,
        charge,
        pulses.log("pulses"),
        *(slow_test(air_c=c).log("slow") for c in (0, 25, 40)),
    )


def test_the_ocv_its_temperature_term_and_the_hysteresis_are_recovered(laboratory):
    model = EscModel(laboratory.cell)
    assert ocv_error_v(laboratory) < 0.003
    assert (model.ocv_v(SOC, 40) - model.ocv_v(SOC, 0)) / 40 == pytest.approx(3e-4, abs=1e-4)
    assert model.hysteresis_v(SOC, 25) == pytest.approx(0.014, abs=0.004)
    assert laboratory.cell.ocv.hysteresis_soc == pytest.approx(0.04, rel=0.25)


@pytest.mark.parametrize("temperature_c", [5, 25, 40])
@pytest.mark.parametrize("horizon_s", [2, 30, 600])
def test_the_resistance_is_recovered_over_soc_temperature_and_time(
    laboratory, temperature_c, horizon_s
):
    where = SOC, temperature_c, horizon_s
    fitted_ohm = EscModel(laboratory.cell).resistance_ohm(*where)
    assert fitted_ohm == pytest.approx(TRUTH.resistance_ohm(*where), rel=0.1)


def test_the_bend_of_charge_transfer_is_recovered(laboratory):
    def bend_v(model):
        rest = model.rest_state(np.array(0.6))
        at_rest_v, low_v, high_v = (model.measure(rest, Drive(0, a, 25)) for a in (0, -2, -10))
        return (high_v - at_rest_v) - 5 * (low_v - at_rest_v)

    assert bend_v(EscModel(laboratory.cell)) == pytest.approx(bend_v(TRUTH), rel=0.25)


def test_no_instantaneous_hysteresis_is_found_where_there_is_none(laboratory):
    assert laboratory.cell.ocv.instant_hysteresis_v is None


def test_instantaneous_hysteresis_is_recovered_from_light_loads_that_reverse():
    cell = with_instant_hysteresis(KNOWN, 0.008)
    log = Bench(cell, dt_s=10).drive(0.1, -0.1).rest(1800).charge().log()
    fitted = fit(log)
    assert fitted.cell.ocv.instant_hysteresis_v == pytest.approx(0.008, abs=0.0015)
    assert EscModel(fitted.cell).hysteresis_v(0.5, 25) == pytest.approx(0.014, abs=0.004)


def test_the_thermal_model_and_the_upper_limit_are_recovered(laboratory):
    cell = laboratory.cell
    assert cell.thermal.model_dump() == pytest.approx(KNOWN.thermal.model_dump(), rel=0.15)
    assert (cell.chemistry, cell.max_v) == ("nmc", 4.2)


def test_a_log_that_was_held_out_is_predicted(laboratory):
    assert rms_error_v(laboratory.held_out[0]) < 0.005


@pytest.mark.parametrize("cell", [KNOWN, BANK], ids=["nmc", "lfp"])
def test_the_cell_file_gives_the_voltages_that_the_fit_saw(cell):
    fitted = fit(Bench(cell, 10, dt_s=10).drive(0.1).charge().log(), capacity_ah=cell.capacity_ah)
    model, (track,) = EscModel(fitted.cell), fitted.tracks
    seen = residual(track, cell.capacity_ah, {0: fitted.model}, np.zeros(len(track.soc), int))
    state, voltages_v = model.rest_state(np.array(1.0)), []
    state[-1] = 1.0
    for soc, *drive in zip(
        track.soc, track.dt_s, track.current_a, track.temperature_c, strict=True
    ):
        state = model.propagate(state, Drive(*drive))
        state[0] = soc
        voltages_v.append(model.measure(state, Drive(*drive)))
    assert voltages_v == pytest.approx(track.voltage_v - seen.error_v, abs=0.002)


def test_one_drive_cycle_is_enough_and_the_cold_is_extrapolated(drive):
    fitted = fit(drive)
    model = EscModel(fitted.cell)
    assert ocv_error_v(fitted) < 0.015
    assert model.resistance_ohm(0.5, 0, 10) == pytest.approx(TRUTH.resistance_ohm(0.5, 0, 10), 0.3)


def test_thin_logs_are_trusted_less_than_a_laboratory(drive, laboratory):
    rich = laboratory.cell.noise
    assert fit(drive).cell.noise.slow_voltage_v > 2 * rich.slow_voltage_v
    assert fit(slow_test().log()).cell.noise.resistance_fraction > 3 * rich.resistance_fraction


def test_half_a_discharge_gives_a_sound_curve_below_it():
    cell = fit(Bench().drive(0.5).log()).cell
    assert cell.coverage.soc[0] == pytest.approx(0.5, abs=0.03)
    assert EscModel(cell).ocv_v(SOC, 25) == pytest.approx(TRUTH.ocv_v(SOC, 25), abs=0.1)


def test_a_slow_test_alone_gives_the_ocv():
    assert ocv_error_v(fit(slow_test().log())) < 0.007


def test_an_offset_in_a_slow_test_of_a_sister_cell_does_not_pass_for_hysteresis(drive):
    sister = slow_test(KNOWN.resized(5.3), to_soc=0.9).log("sister", offset_a=-0.01)
    fitted = fit(drive, sister)
    assert ocv_error_v(fitted) < 0.01
    assert any("sister: its count disagrees" in note for note in fitted.notes)


def test_the_leads_of_a_slow_test_do_not_pass_for_hysteresis(drive):
    bench = Bench().steady(-0.05, 0.999).rest(10).steady(-0.05, 0.998)
    bench.dt_s = 120
    slow = bench.steady(-0.05, 0.0).steady(0.05, 0.99).log("slow")
    fitted = fit(drive, replace(slow, voltage_v=slow.voltage_v + 0.06 * slow.current_a))
    assert EscModel(fitted.cell).hysteresis_v(0.5, 25) == pytest.approx(0.014, abs=0.004)


def test_days_of_an_lfp_bank_through_a_drifting_sensor_give_its_curve():
    bench = Bench(BANK, dt_s=60).steady(-0.1, 0.9).charge(0.2)
    for lowest, highest in (0.4, 0.8), (0.15, 0.6), (0.05, 0.9), (0.3, 0.7):
        bench.drive(lowest, -0.06).rest(3600).steady(0.15, highest)
    log = bench.log(series=16, parallel=2, offset_a=0.6, has_temperature=False)
    fitted = fit(log, capacity_ah=280, series=16, parallel=2)
    assert fitted.cell.chemistry == "lfp"
    assert fitted.tracks[0].soc[-1] == pytest.approx(0.7, abs=0.02)
    assert ocv_error_v(fitted, EscModel(BANK)) < 0.005


def test_a_log_is_anchored_at_the_full_charge_in_its_middle():
    log = Bench(soc=0.3, dt_s=5).charge().rest(1800).drive(0.1).log()
    assert fit(log).tracks[0].soc[0] == pytest.approx(0.3, abs=0.01)


def test_a_cold_log_with_no_temperature_is_told_by_its_resistance(drive):
    cold = Bench(air_c=0).drive(0.1).log("cold", has_temperature=False)
    warm = replace(drive, temperature_c=None, temperature_kind=None)
    assert fit(warm, cold).tracks[1].temperature_c.mean() < 10
    assert fit(warm, cold, temperature_c={"": 30, "cold": 4}).cell.coverage.temperature_c == (4, 30)


def test_a_log_that_is_never_full_needs_its_first_soc_or_is_left_out(drive):
    middle = Bench(soc=0.7).drive(0.2).log("middle")
    with pytest.raises(UserError, match=r"middle: the cell is never seen full.*--soc0"):
        fit(middle)
    assert fit(middle, soc0=0.7).cell.coverage.soc == pytest.approx((0.2, 0.7), abs=0.03)
    assert any(note.startswith("left out middle") for note in fit(drive, middle).notes)


def test_a_current_spike_is_mended_only_if_the_voltage_did_not_feel_it(drive):
    current_a, voltage_v = drive.current_a.copy(), drive.voltage_v.copy()
    current_a[[500, 900]] = -65.5
    voltage_v[900] -= 0.8
    mended, _ = mend(replace(drive, current_a=current_a, voltage_v=voltage_v), 5.0)
    assert np.flatnonzero(mended.current_a != current_a).tolist() == [500]


def test_a_sensors_error_codes_are_mended_and_move_no_limit(drive):
    def spoilt(values, code):
        return np.where(np.arange(len(values)) % 200 == 100, code, values)

    codes = {"voltage_v": 0.0, "current_a": -3276.8, "temperature_c": -127.0}
    fitted = fit(replace(drive, **{k: spoilt(getattr(drive, k), c) for k, c in codes.items()}))
    clean = fit(drive).cell
    assert fitted.cell.min_v == clean.min_v
    assert fitted.cell.coverage.temperature_c == clean.coverage.temperature_c
    assert sum("impossible" in note for note in fitted.notes) == 3


def test_a_voltage_that_ignores_the_charge_is_refused(drive):
    with pytest.raises(UserError, match="--voltage-column"):
        fit(replace(drive, voltage_v=np.full(len(drive.time_s), 4.2)))


def test_no_charge_is_counted_across_a_large_gap(drive):
    fitted = fit(without(drive, (drive.time_s >= 3000) & (drive.time_s < 3900)))
    assert [len(track.soc) for track in fitted.tracks] == [1500]
    assert any("gaps cut off" in note for note in fitted.notes)


def test_the_loggers_counter_bridges_a_gap(drive):
    kept = np.r_[:1000, 1400 : len(drive.time_s)]
    counter_ah = np.cumsum(drive.current_a) * 2 / 3600
    columns = {k: v[kept] for k, v in vars(drive).items() if isinstance(v, np.ndarray)}
    columns |= {"counter_ah": counter_ah[kept], "after_gap": kept == 1400}
    fitted = fit(replace(drive, **columns))
    assert fitted.tracks[0].soc[-1] == pytest.approx(0.02, abs=0.01)
    assert any("bridged" in note for note in fitted.notes)


def test_a_cell_far_below_its_nameplate_is_fitted_and_its_capacity_is_named():
    fitted = fit(slow_test().log(), capacity_ah=8)
    assert any("give --capacity-ah 4.9" in note for note in fitted.notes)
    assert EscModel(fitted.cell).ocv_v(0.0, 25) > 1


@pytest.mark.parametrize(
    ("volts", "flags", "message"),
    [
        (1, {"capacity_ah": 5000}, "not mAh"),
        (1, {"capacity_ah": 2.5}, "Ah are drawn from a cell of 2.5 Ah"),
        (7, {}, "give --series .*7 if NMC"),
        (1, {"series": 2}, "check --series"),
        (1, {"capacity_ah": 15}, "all but empty .* of the 15 Ah"),
        (1, {"min_v": 3.9}, "--min-v 3.9 does not suit"),
        (1, {"max_v": 3.65}, "--max-v 3.65 does not suit"),
        (1, {"max_v": 4.0}, "at which the cell is full"),
    ],
)
def test_a_wrong_flag_is_named(drive, volts, flags, message):
    with pytest.raises(UserError, match=message):
        fit(replace(drive, voltage_v=volts * drive.voltage_v), **flags)


def test_the_series_resistance_matters_most_and_self_discharge_least(laboratory):
    log = typical_log(laboratory)[1].part(slice(150))
    series, *middle, leak = sensitivities(laboratory.cell, log).values()
    assert series > max(middle) > min(middle) > 10 * leak > 0

from dataclasses import replace

import numpy as np
import pytest

from bmsd.cell.file import cell_text, load_cell, read_cell
from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel
from bmsd.errors import UserError
from bmsd.lab.impedance import Circuit, fit_circuit, impedance_cell, rms_error_ohm
from bmsd.lab.sweep import Sweep, is_sweep, read_sweep

KNOWN = Circuit(2e-7, 0.02, 0.004, 0.2, 0.006, 3.0, 0.05, 2000.0)
HZ = np.geomspace(6000, 0.001, 50)
EXPORT = (
    "\nBattery name;Zelle ä\n\nTime Stamp;Voltage;Zreal1;Zimg1;ActFreq;\n;[V];[EIS];[EIS];[EIS];\n"
    "8:03;3.66;21.5;9.25;6000.0;\n8:04;3.65;49.5;-23.5;0.00142;\n"
)


@pytest.fixture(scope="module")
def real_sweeps(data_dir):
    return [read_sweep(path) for path in sorted(data_dir.glob("panasonic-18650pf/25degC/eis/*"))]


def test_five_pairs_stand_for_the_finite_warburg_element():
    element = Circuit(0, 0, 0, 1, 0, 1, 0.05, 2000.0)
    hertz = np.geomspace(1e-5, 0.05, 20)
    root = np.sqrt(2j * np.pi * hertz * 2 * 0.05 * 2000)
    # The pairs beyond the fifth hold 4% of the resistance.
    assert element.impedance_ohm(hertz) == pytest.approx(0.05 * np.tanh(root) / root, abs=0.0021)


def test_a_known_circuit_is_recovered_from_a_noisy_simulated_sweep():
    noise = 1e-5 * np.random.default_rng(0).standard_normal((50, 2)) @ [1, 1j]
    fitted = fit_circuit(Sweep("simulated", HZ, KNOWN.impedance_ohm(HZ) + noise, 3.7))
    assert fitted == pytest.approx(KNOWN, rel=0.03)


def test_the_cells_answer_to_a_sine_wave_is_the_sweep():
    base = load_cell("panasonic-18650pf")
    ocv_v, slope_v = map(float, EscModel(base).ocv_and_slope(0.51, 25.0))
    measured = KNOWN.impedance_ohm(HZ) + slope_v / (3600 * base.capacity_ah * 2j * np.pi * HZ)
    model = EscModel(impedance_cell(base, [Sweep("simulated", HZ, measured, ocv_v)]))
    phases = 2 * np.pi * np.arange(1, 2001) / 400
    state, voltages_v = model.rest_state(np.array(0.51)), []
    for phase in phases:
        drive = Drive(1 / HZ[-3] / 400, 0.05 * np.cos(phase), 25.0)
        state = model.propagate(state, drive)
        voltages_v.append(model.measure(state, drive))
    seen_ohm = 2 * np.mean((voltages_v * np.exp(-1j * phases))[-400:]) / 0.05
    assert seen_ohm == pytest.approx(measured[-3], rel=0.02)


def test_the_real_sweep_at_half_charge_gives_the_papers_fast_parts(real_sweeps):
    sweep = real_sweeps[6]
    kept = sweep.frequency_hz >= 0.1
    band = replace(
        sweep, frequency_hz=sweep.frequency_hz[kept], impedance_ohm=sweep.impedance_ohm[kept]
    )
    assert fit_circuit(band)[:6] == pytest.approx(
        (2.47e-7, 0.0207, 0.0034, 0.1676, 0.0042, 1.957), rel=0.1
    )
    assert rms_error_ohm(fit_circuit(sweep), sweep) < 0.001


def test_the_real_sweeps_make_a_cell_file_that_agrees_with_the_drive_cycles(real_sweeps, tmp_path):
    base = load_cell("panasonic-18650pf")
    (tmp_path / "cell.toml").write_text(cell_text(impedance_cell(base, real_sweeps)))
    model = EscModel(read_cell(tmp_path / "cell.toml"))
    assert len(model.time_constants_s) == 7
    from_drive_cycles = float(EscModel(base).resistance_ohm(0.5, 25, 10))
    assert float(model.resistance_ohm(0.5, 25, 10)) == pytest.approx(from_drive_cycles, rel=0.15)


@pytest.mark.parametrize(
    "content",
    [
        EXPORT.encode(),
        EXPORT.replace("\n", "\r\n").encode("cp1252"),
        EXPORT.replace(";", "\t").encode("utf-16"),
        EXPORT.replace(";", ",").encode("utf-8-sig"),
        EXPORT.replace(".", ",").encode() + b";;;;;\n\0\n",
    ],
    ids=["plain", "windows", "tabs", "commas", "decimal-commas"],
)
def test_a_sweep_reads_the_same_however_it_was_saved(tmp_path, content):
    (path := tmp_path / "sweep.csv").write_bytes(content)
    sweep = read_sweep(path)
    assert is_sweep(path)
    assert sweep.frequency_hz.tolist() == [6000, 0.00142]
    assert sweep.impedance_ohm == pytest.approx([0.0215 + 0.00925j, 0.0495 - 0.0235j])
    assert sweep.voltage_v == 3.66


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs the columns"),
        ("time_s,current_a,voltage_v\n0,0,3.7\n", "needs the columns"),
        (EXPORT.replace("49.5", "nan"), "line 7"),
        (EXPORT[: EXPORT.index("8:03")], "no row"),
        (EXPORT, "at least 12 frequencies"),
    ],
)
def test_an_unfit_sweep_is_refused_with_its_cause(tmp_path, text, message):
    (path := tmp_path / "sweep.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        fit_circuit(read_sweep(path))


def test_a_sweep_of_another_chemistry_is_refused():
    with pytest.raises(UserError, match="outside"):
        impedance_cell(load_cell("a123-18650"), [Sweep("x", HZ, KNOWN.impedance_ohm(HZ), 3.9)])

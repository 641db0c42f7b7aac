"""The experiments of Imran et al. (2020) and Ogundana et al. (2024), and Wang et al.'s circuit."""

from dataclasses import replace
from pathlib import Path

from bmsd.lab.bench.definitions import find_logs
from bmsd.lab.bench.papers_learn_capacity import capacity_table
from bmsd.lab.bench.papers_learn_ensemble import ensemble_table
from bmsd.lab.bench.papers_learn_tuning import tuning_tables
from bmsd.lab.bench.suite import Options, Table
from bmsd.lab.impedance import Circuit, fit_circuit, rms_error_ohm
from bmsd.lab.sweep import read_sweep

PAPERS_CIRCUIT = Circuit(2.47e-7, 0.0207, 0.0034, 0.1676, 0.0042, 1.957, 0.1894, 1084.0)
PAPERS_LOWEST_HZ = 0.1
HALF_CHARGED_SWEEP = "panasonic-18650pf/25degC/eis/*EIS00007.csv"
_UNITS = {
    "L (nH)": 1e9,
    "R0 (mΩ)": 1e3,
    "R1 (mΩ)": 1e3,
    "C1 (F)": 1,
    "R2 (mΩ)": 1e3,
    "C2 (F)": 1,
    "Warburg R (mΩ)": 1e3,
    "Warburg C (F)": 1,
}


def run(options: Options) -> list[Table]:
    return [
        *tuning_tables(options),
        capacity_table(options),
        ensemble_table(options),
        impedance_table(options.data_dir),
    ]


def impedance_table(data_dir: Path) -> Table:
    whole = read_sweep(find_logs(data_dir, [HALF_CHARGED_SWEEP])[0])
    kept = whole.frequency_hz >= PAPERS_LOWEST_HZ
    band = replace(
        whole, frequency_hz=whole.frequency_hz[kept], impedance_ohm=whole.impedance_ohm[kept]
    )
    circuits = [PAPERS_CIRCUIT, fit_circuit(band), fit_circuit(whole)]
    rows = [
        [label, *(f"{float(f'{scale * circuit[part]:.3g}'):g}" for circuit in circuits)]
        for part, (label, scale) in enumerate(_UNITS.items())
    ]
    for label, sweep in (("above 0.1 Hz", band), ("whole sweep", whole)):
        errors = (f"{1e3 * rms_error_ohm(circuit, sweep):.2f}" for circuit in circuits)
        rows.append([f"RMS error, {label} (mΩ)", *errors])
    columns = ["", "Paper's Table 1", "Fit above 0.1 Hz", "Fit of the whole sweep"]
    title = "Wang et al.'s circuit: Panasonic 18650PF at half charge and 25 °C"
    return Table("papers-impedance", title, columns, rows)

"""Pictures of a fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bmsd.cell.model import EscModel
from bmsd.cell.parameters import REFERENCE_C, Cell
from bmsd.lab.fit.fitting import Fit
from bmsd.lab.fit.regression.residual import Residual
from bmsd.lab.impedance import Circuit
from bmsd.lab.sweep import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_LOGS, MAX_POINTS = 30, 4000


def draw_fit(figure: "Figure", fit: Fit) -> None:
    """The model's curves, and then each log beside its held-out prediction."""
    runs = fit.held_out[:MAX_LOGS]
    figure.set_size_inches(12, 3.2 + 1.5 * len(runs))
    axes = figure.subplots(1 + len(runs), 2, height_ratios=[2.2, *[1] * len(runs)])
    _draw_curves(axes[0, 0], axes[0, 1], fit.cell)
    for (left, right), run in zip(axes[1:], runs, strict=True):
        _draw_log(left, right, run)
    axes[1, 0].legend(ncols=2, fontsize="small")
    axes[-1, 0].set_xlabel("time (h)")
    axes[-1, 1].set_xlabel("SOC (%)")
    for panel in axes.flat:
        panel.grid(alpha=0.3)


def _draw_curves(left: "Axes", right: "Axes", cell: Cell) -> None:
    model, soc = EscModel(cell), np.linspace(0, 1, 201)
    ocv_v, gap_v = model.ocv_v(soc, REFERENCE_C), model.hysteresis_v(soc, REFERENCE_C)
    left.plot(100 * soc, ocv_v)
    left.fill_between(100 * soc, ocv_v - gap_v, ocv_v + gap_v, alpha=0.3, linewidth=0)
    left.set(title="OCV and hysteresis at 25 °C", xlabel="SOC (%)", ylabel="V")
    for row_c in cell.resistance.temperature_c:
        right.semilogy(
            100 * soc, 1000 * model.resistance_ohm(soc, row_c, 10), label=f"{row_c:g} °C"
        )
    right.set(title="Resistance, 10 s into a 1 C discharge", xlabel="SOC (%)", ylabel="mΩ")
    right.yaxis.set_major_formatter("{x:g}")
    right.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" * (f"{value:e}"[0] in "2357"))
    right.legend(ncols=3, fontsize="small")


def _draw_log(left: "Axes", right: "Axes", run: Residual) -> None:
    some = np.flatnonzero(run.used)[:: 1 + int(run.used.sum()) // MAX_POINTS]
    hours, voltage_v, error_v = (
        run.dt_s.cumsum()[some] / 3600,
        run.voltage_v[some],
        run.error_v[some],
    )
    left.plot(hours, voltage_v, color="0.3", linewidth=0.7, label="measured")
    left.plot(hours, voltage_v - error_v, color="C1", linewidth=0.5, label="model, held out")
    left.set_title(run.name, fontsize="small", parse_math=False)
    left.set_ylabel("V")
    right.plot(100 * run.soc[some], 1000 * error_v, color="C3", linewidth=0.5)
    # The collapse at the very end would flatten all the rest.
    reach_mv = max(10.0, 2000 * float(np.quantile(np.abs(error_v), 0.95)))
    right.set(xlim=(-5, 102), ylim=(-reach_mv, reach_mv), ylabel="error (mV)")


def draw_sweeps(figure: "Figure", sweeps: Sequence[Sweep], circuits: Sequence[Circuit]) -> None:
    """A Nyquist plot: points are measured, lines are fitted."""
    panel = figure.subplots()
    for sweep, circuit in zip(sweeps, circuits, strict=True):
        measured, fitted = sweep.impedance_ohm, circuit.impedance_ohm(np.sort(sweep.frequency_hz))
        (line,) = panel.plot(
            1e3 * fitted.real, -1e3 * fitted.imag, label=f"{sweep.voltage_v:.2f} V"
        )
        panel.plot(1e3 * measured.real, -1e3 * measured.imag, ".", color=line.get_color())
    panel.set(xlabel="real part (mΩ)", ylabel="−imaginary part (mΩ)", aspect="equal")
    panel.grid(alpha=0.3)
    panel.legend(ncols=2, fontsize="small")

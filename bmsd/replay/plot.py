"""The picture of a replay: SOC with its band, voltage, and current."""

from pathlib import Path

import numpy as np

from bmsd.base.figure import new_figure, save_figure
from bmsd.replay.rows import Row, Rows

_MAX_POINTS = 20_000


class ReplayPlot:
    """Thins its points as they come, so a log of any length fits in memory."""

    def __init__(self, path: Path, title: str) -> None:
        self._path, self._title = path, title
        self._figure = new_figure(path)
        self._points = np.empty((len(Row._fields), 0))
        self._seen, self._stride = 0, 1

    def add(self, rows: Rows) -> None:
        kept = np.array(rows)[:, -self._seen % self._stride :: self._stride]
        self._points = np.hstack([self._points, kept])
        self._seen += len(rows.time_s)
        while self._points.shape[1] > _MAX_POINTS:
            self._points = self._points[:, ::2]
            self._stride *= 2

    def save(self) -> None:
        time_s, current_a, voltage_v, _, soc, sigma, predicted_v, reference = self._points
        elapsed_s = time_s - time_s[0]
        unit, unit_s = ("h", 3600) if elapsed_s[-1] > 3 * 3600 else ("min", 60)
        elapsed = elapsed_s / unit_s
        has_reference = not np.isnan(reference[0])
        heights = [2, 1, 1.3, 1] if has_reference else [2, 1.3, 1]
        axes = self._figure.subplots(len(heights), sharex=True, height_ratios=heights)

        low, high = 100 * np.clip([soc - 2 * sigma, soc + 2 * sigma], 0, 1)
        axes[0].fill_between(elapsed, low, high, alpha=0.25, linewidth=0, label="±2σ")
        axes[0].plot(elapsed, 100 * soc, label="estimate")
        axes[0].set_ylabel("SOC (%)")
        axes[0].set_title(self._title, parse_math=False)
        if has_reference:
            axes[0].plot(elapsed, 100 * reference, "k--", linewidth=1, label="reference")
            error = 100 * (soc - reference)
            axes[1].fill_between(elapsed, -200 * sigma, 200 * sigma, alpha=0.25, linewidth=0)
            axes[1].plot(elapsed, error)
            # The first moments, before convergence, would flatten all the rest.
            reach = 1.3 * float(np.percentile(np.maximum(abs(error), 200 * sigma), 95))
            axes[1].set(ylabel="error (points)", ylim=(-reach, reach))
        axes[-2].plot(elapsed, voltage_v, color="0.3", linewidth=0.8, label="measured")
        axes[-2].plot(elapsed, predicted_v, color="C1", linewidth=0.6, label="predicted")
        margin_v = 0.1 * np.ptp(voltage_v) + 0.01
        axes[-2].set(
            ylabel="voltage (V)", ylim=(voltage_v.min() - margin_v, voltage_v.max() + margin_v)
        )
        axes[-1].plot(elapsed, current_a, color="C2", linewidth=0.6)
        axes[-1].set(ylabel="current (A)", xlabel=f"time ({unit})")
        for panel in axes:
            panel.grid(alpha=0.3)
        for panel in (axes[0], axes[-2]):
            panel.legend(loc="best", ncols=3)
        save_figure(self._figure, self._path)

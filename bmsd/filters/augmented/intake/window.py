"""Gathers rows of features until there is enough that is new for a correction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmsd.cell.interface import Array
from bmsd.filters.augmented.intake.features import CURRENT_A, TIME_S, TOTALS, TRAVEL, Features

LONGEST_WINDOW_S, KNEE_WINDOW_S, SHORTEST_WINDOW_S = 3600.0, 120.0, 20.0
NEWS_SOC, NEWS_S = 0.02, 36000.0
"""Either makes one independent observation: the same model error seen again says nothing."""
NEWS_V = 0.01


class Window(NamedTuple):
    """The samples between two corrections."""

    mean: Array
    """Of their rows of features."""
    last: Array
    samples: int
    duration_s: float
    current_since_a: float
    """The mean since the last start or gap."""
    unseen: Array
    """(branches,): the share of each branch's current that stems from before then."""
    news: float
    """How much of one independent observation the window is."""
    change: float
    """The share of that which is more than time passing."""


@dataclass
class Windows:
    began: Array
    """The running totals at the last start or gap."""
    unseen: Array
    """As in `Window`, at that moment."""
    opened: Array
    """The running totals when the open window began."""
    sums: Array
    samples: int = 0
    mean_v: float = 0.0

    @classmethod
    def begin(cls, row: Array, unseen: Array) -> "Windows":
        return cls(row[TOTALS].copy(), unseen, row[TOTALS].copy(), np.zeros(len(row)))

    def due_at(self, longest_s: float) -> tuple[float, float]:
        """The time and the travel, either of which ends the window. At first, windows double."""
        opened_s = self.opened.item(TIME_S)
        length_s = min(opened_s - self.began.item(TIME_S), longest_s)
        # The slack keeps clock jitter from adding a sample.
        return opened_s + 0.95 * length_s, self.opened.item(TRAVEL) + NEWS_SOC

    def close(self, row: Array, features: Features) -> Window:
        """`row` is the last that was added."""
        mean = self.sums / self.samples
        duration_s, _, travel = (row[TOTALS] - self.opened)[:3].tolist()
        since_s, since_soc = (row[TOTALS] - self.began)[:2].tolist()
        earlier_v, self.mean_v = self.mean_v, mean.item(-1)
        change = travel / NEWS_SOC + ((duration_s + 1) / (since_s + 1)) ** 2
        news = change + duration_s / NEWS_S
        change = min((change + ((self.mean_v - earlier_v) / NEWS_V) ** 2) / news, 1.0)
        since_a = since_soc / features.soc_per_as / since_s if since_s else row.item(CURRENT_A)
        unseen = self.unseen_at(mean, features)
        window = Window(
            mean, row, self.samples, duration_s, since_a, unseen, min(news, 1.0), change
        )
        self.opened, self.sums, self.samples = row[TOTALS].copy(), np.zeros(len(row)), 0
        return window

    def unseen_at(self, row: Array, features: Features) -> Array:
        return self.unseen * features.kept(row.item(TIME_S) - self.began.item(TIME_S))

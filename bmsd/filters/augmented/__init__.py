"""The default filter: SOC together with all that makes SOC hard to know.

| File | Job |
|---|---|
| `filter` | The way a sample takes. Start here. |
| `intake` | Set wild readings aside, and gather the rest for a correction. |
| `posterior` | One correction, step by step. |
| `states`, `priors`, `motion` | The augmented state, what is assumed of it, and how it moves. |
| `voltage`, `landmarks` | What the voltage says about it, and the bounds at full and empty. |
| `mixture` | Weighted Gaussian hypotheses: the Kalman update, splitting and merging. |
| `imbalance` | How each cell differs from the median one. |
| `storage`, `learned` | Saves the parts and loads them again; what was learned, as a cell. |
"""

from bmsd.filters.augmented.settings import AugmentedSettings

__all__ = ["AugmentedSettings"]

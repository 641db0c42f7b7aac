"""The default filter: SOC together with all that makes SOC hard to know.

| File | Job |
|---|---|
| `filter` | The way a sample takes. Start here. |
| `gate` | Sets wild readings aside. |
| `window` | Counts charge on every sample, and gathers the samples for the next correction. |
| `motion` | The augmented state, and how it moves. |
| `evidence` | What a window says about that state. |
| `experience` | What has been seen of the load, the model's errors and the sensor. |
| `priors` | What is believed at a start and after a gap. |
| `mixture` | Weighted Gaussian hypotheses: the Kalman update, merging, and their summary. |
| `storage` | Saves the parts and loads them again. |
"""

from bmsd.filters.augmented.settings import AugmentedSettings

__all__ = ["AugmentedSettings"]

"""A made-up house battery of four 100 Ah LFP cells, full each afternoon, with a poor sensor."""

import numpy as np

from bmsd.sample_block import SampleBlock

FLAGS = ["--cell=lfp", "--series=4", "--capacity-ah=100"]
STEP_S = 120.0
CURVE = ([0, 0.1, 0.3, 0.55, 0.65, 0.97, 0.99, 1], [2.8, 3.19, 3.27, 3.29, 3.32, 3.335, 3.38, 3.5])


def house(days=4, gain_in=1.0, offset_a=0.0):
    """Columns by name. It starts at 18:00 on a discharge; `truth` is the SOC."""
    rng = np.random.default_rng(1)
    time_s = np.arange(0, days * 86400, STEP_S)
    hour, day = (time_s / 3600 + 18) % 24, ((time_s / 3600 + 18 - 9) // 24).astype(int)
    load_a = np.array([1.6, 4.2, 2.0, 3.6])[day % 4] * rng.uniform(0.1, 1.9, len(time_s))
    soc, rows = 0.8, []
    for offered_a in np.where((hour > 9) & (hour < 17), 16.0, -load_a):
        current_a = min(offered_a, (1 - soc) * 500)
        soc += current_a * STEP_S / 3600 / 100
        rows.append((current_a, soc))
    current_a, truth = np.transpose(rows)
    return {
        "time_s": time_s,
        "current_a": (current_a * np.where(current_a > 0, gain_in, 1) + offset_a).round(2),
        "voltage_v": (4 * (np.interp(truth, *CURVE) + 0.0012 * current_a)).round(3),
        "truth": truth,
    }


def rows(log, kept):
    return {name: column[kept] for name, column in log.items()}


def blocks(log, size=1000):
    whole = SampleBlock.of_arrays(log["time_s"], log["current_a"], log["voltage_v"])
    return [whole[first : first + size] for first in range(0, len(whole), size)]


def write(path, log):
    shown = {name: column for name, column in log.items() if name != "truth"}
    lines = [",".join(map(str, row)) for row in zip(*shown.values(), strict=True)]
    path.write_text("\n".join([",".join(shown), *lines]) + "\n")
    return path

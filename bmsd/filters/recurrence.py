"""First-order recurrences over whole arrays, without SciPy."""

from bmsd.cell.interface import Array


def first_order(kept: Array, pushed: Array, before: Array | float) -> Array:
    """x[k] = kept[k]·x[k−1] + pushed[k] along the first axis, by doubling the span of each step."""
    kept, values = kept.copy(), pushed.copy()
    values[0] += kept[0] * before
    span = 1
    while span < len(values):
        values[span:] += kept[span:] * values[:-span]
        kept[span:] = kept[span:] * kept[:-span]
        span *= 2
    return values

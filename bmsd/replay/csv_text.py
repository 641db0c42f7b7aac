"""Rows as CSV, formatted a column at a time, byte for byte as `%` formats each number."""

import numpy as np
from numpy.typing import NDArray

from bmsd.replay.rows import Row, Rows
from bmsd.sample_block import Floats

Characters = NDArray[np.uint8]
"""A row for each place and a column for each number; 0 is no character."""

_EXACT_BELOW = 1e15
"""A decimal of up to 15 digits is the shortest that gives its float."""
_SMALLEST_WITHOUT_EXPONENT = 1e-4
_MOST_DECIMALS = 9
_POWERS = np.array([float(10**power) for power in range(_MOST_DECIMALS + 1)])


def csv_header(with_reference: bool) -> bytes:
    return ",".join(Row._fields if with_reference else Row._fields[:-1]).encode() + b"\n"


def csv_lines(rows: Rows, with_reference: bool) -> bytes:
    if not len(rows.time_s):
        return b""
    with np.errstate(all="ignore"):
        # Inputs keep every digit, so that the output replays as the log did.
        fields = [_shortest(values) for values in rows[:4]]
        fields += [_fixed(rows.soc, 9), _six_digits(rows.soc_sigma)]
        fields.append(_fixed(rows.predicted_voltage_v, 6))
        if with_reference:
            fields.append(_fixed(rows.soc_reference, 9))
    comma = np.full((1, len(rows.time_s)), ord(","), dtype=np.uint8)
    table = np.concatenate([part for field in fields for part in (field, comma)])
    table[-1] = ord("\n")
    return table.T.tobytes().translate(None, b"\0")


def _shortest(values: Floats) -> Characters:
    """`%r`."""
    size = np.abs(values)
    is_plain = (size >= _SMALLEST_WITHOUT_EXPONENT) | (size == 0)
    for decimals in (1, 3, 6, _MOST_DECIMALS):
        scaled = np.rint(size * _POWERS[decimals])
        exact = is_plain & (scaled < _EXACT_BELOW) & (scaled / _POWERS[decimals] == size)
        if exact.all() or scaled.max() * 1000 >= _EXACT_BELOW:
            break
    return _written(values, scaled, decimals, 1, exact, b"%r")


def _fixed(values: Floats, decimals: int) -> Characters:
    """`%.Nf`."""
    scaled, exact = _rounded(np.abs(values) * _POWERS[decimals])
    return _written(values, scaled, decimals, decimals, exact, b"%%.%df" % decimals)


def _six_digits(values: Floats) -> Characters:
    """`%.6g`."""
    size = np.abs(values)
    own_decimals = np.nan_to_num(5 - np.floor(np.log10(size))).clip(0, _MOST_DECIMALS).astype(int)
    digits, exact = _rounded(size * _POWERS[own_decimals])
    exact &= (digits > 1e5) & (digits < 1e6)
    scaled = digits * _POWERS[_MOST_DECIMALS - own_decimals]
    return _written(values, scaled, _MOST_DECIMALS, 0, exact, b"%.6g")


def _rounded(product: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Also whether that is sure: a product that came out as a half may have been either side."""
    whole = np.rint(product)
    return whole, (np.abs(product - whole) < 0.5) & (whole < _EXACT_BELOW)


def _written(
    values: Floats, scaled: Floats, decimals: int, least: int, exact: NDArray[np.bool_], form: bytes
) -> Characters:
    """`scaled` over 10^decimals, with its zeros dropped down to `least` decimals.

    The few values for which that is not `exact` are formatted one by one.
    """
    rest = np.where(exact, scaled, 0).astype(np.uint64)
    places = max(len(str(rest.max())), decimals + 1)
    text = np.zeros((places + 2, len(values)), dtype=np.uint8)
    text[0] = np.signbit(values) * np.uint8(ord("-"))
    has_decimals = np.zeros(len(values), dtype=bool)
    for place in range(places):
        higher = rest // 10
        digit = (rest - higher * 10).astype(np.uint8)
        if place < decimals:
            has_decimals |= (digit > 0) | (place >= decimals - least)
            text[-1 - place] = (digit + ord("0")) * has_decimals
        else:
            text[-2 - place] = (digit + ord("0")) * ((rest > 0) | (place == decimals))
        rest = higher
    text[-1 - decimals] = has_decimals * np.uint8(ord("."))
    if exact.all():
        return text
    others = np.array([form % value for value in values[~exact].tolist()])
    text = np.pad(text * exact, ((0, max(others.itemsize - len(text), 0)), (0, 0)))
    text[: others.itemsize, ~exact] = others.view(np.uint8).reshape(len(others), -1).T
    return text

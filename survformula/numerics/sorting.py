"""Quicker ways to what one long comparison sort would give."""

import numpy as np

from survformula._typing import Array

from .jit import FEW_ROWS
from .threads import over_rows


def in_order_of(values: Array, rows: Array) -> tuple[Array, Array]:
    """Return ``rows``, which are ascending, in a stable order of their values; and those values.

    Sorting integers is several times quicker than ``argsort``. So each row's number is written under the leading bits
    of its value, and a second sort, of what is by then nearly in order, settles the bits that were left out.
    """
    if len(rows) > FEW_ROWS:
        row_bits = (1 << len(values).bit_length()) - 1
        keys = _as_ordered_integers(values[rows])
        keys &= ~row_bits
        keys |= rows
        keys.sort()
        rows = np.bitwise_and(keys, row_bits, out=keys)
    values = values[rows]
    order = np.argsort(values, kind="stable")
    return rows[order], values[order]


def _as_ordered_integers(values: Array) -> Array:
    """Return integers in the order of some floats, whose bits are a sign and then a magnitude."""
    bits = np.add(values, 0.0, dtype=np.float64).view(np.int64)  # the sum makes the two zeros equal
    bits ^= (bits >> 63) & np.iinfo(np.int64).max  # a negative number falls as its magnitude rises
    return bits


def distinct_values(values: Array) -> Array:
    """Return ``np.unique`` of finite numbers. Whole ones, such as days, are ticked off in a table."""
    if len(values) < FEW_ROWS:
        return np.unique(values)
    parts = over_rows(lambda rows: _distinct_in_part(values[rows]), len(values))
    if len(parts) == 1:
        return parts[0]
    merged = np.concatenate(parts)
    merged.sort(kind="stable")  # which merges sorted runs
    is_new = np.append(True, merged[1:] != merged[:-1])
    return merged[is_new]


def _distinct_in_part(values: Array) -> Array:
    """Return ``np.unique``, without a sort if the values are whole and their range is less than their number."""
    low, high = values.min(), values.max()
    fits_table = high - low < len(values) and max(-low, high) < 2**31
    if not fits_table:
        return np.unique(values)
    whole = values.astype(np.int32)
    if not np.array_equal(whole, values):
        return np.unique(values)
    seen = np.zeros(int(high - low) + 1, dtype=bool)
    seen[whole - int(low)] = True
    return np.flatnonzero(seen) + low

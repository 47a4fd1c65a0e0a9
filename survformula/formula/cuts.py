"""The options that list times: ``cuts=`` and ``times=``; and the intervals between cuts, closed on either side."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import listing
from survformula._typing import Array, Numbers

from .response import TIE_TOLERANCE, read_times
from .variables.columns import read_column
from .variables.precision import is_stored_as

_SINGLE_TOLERANCE = float(np.finfo(np.float32).eps)


def read_cuts(cuts: Numbers) -> Array:
    """Return the boundaries after zero. A leading 0 and a final infinity say nothing more, and are allowed."""
    if np.ndim(cuts) != 1:
        raise ValueError(f"cuts={cuts!r} must be a list of the boundaries after zero, such as [7, 28, 365].")
    values = _read(pd.Series(cuts), "cuts") if len(cuts) else np.empty(0)
    if not (np.all(values >= 0) and np.all(values[1:] > values[:-1])):
        raise ValueError(f"cuts= must be positive and increasing, but are {listing(values)}.")
    return values[(values > 0) & np.isfinite(values)]


def read_grid(times: Numbers, option: str = "times") -> Array:
    """Return the times that a user asked for; timedeltas count in days."""
    column = pd.Series(times if np.ndim(times) else [times])
    grid = _read(column, option) if len(column) else np.empty(0)
    if not len(grid) or not np.isfinite(grid).all():
        raise ValueError(f"{option}= must be one or more finite numbers.")
    return grid


def _read(times: pd.Series, option: str) -> Array:
    return read_times(read_column(times).values, option, [])


def quantile_cuts(times: Array, counts: Array) -> Array:
    """Return cuts that share the events about evenly among up to 10 intervals, with 20 or more in each."""
    n_intervals = int(np.clip(counts.sum() // 20, 1, 10))
    if n_intervals == 1:
        return np.empty(0)
    cuts = np.unique(np.quantile(times, np.arange(1, n_intervals) / n_intervals, weights=counts, method="inverted_cdf"))
    return cuts[(cuts > 0) & (cuts < times.max())]


def snapped(times: Array, cuts: Array) -> Array:
    """Move a time that is a cut, up to rounding, onto the cut. Either may have been stored in single precision."""
    if not len(cuts):
        return times
    nearest = cuts[np.searchsorted((cuts[1:] + cuts[:-1]) / 2, times)]
    near = np.flatnonzero((times != nearest) & (np.abs(times - nearest) <= _SINGLE_TOLERANCE * np.abs(nearest)))
    time, cut = times[near], nearest[near]
    is_same = (np.abs(time - cut) <= TIE_TOLERANCE * np.abs(cut)) | is_stored_as(cut, time) | is_stored_as(time, cut)
    moved = times.astype(float)
    moved[near[is_same]] = cut[is_same]
    return moved


class Intervals(NamedTuple):
    """Intervals of time: ``(a, b]`` if ``right``, with time 0 in the first, and else ``[a, b)``.

    The second suits ages in completed months: a death at 12 months is then no death in the first year.
    """

    edges: Array
    right: bool = True

    def of(self, times: Array) -> Array:
        """Return the interval in which each time lies, or their number for a time beyond the last."""
        return np.searchsorted(self.edges[1:], times, side="left" if self.right else "right")

    @property
    def labels(self) -> list[str]:
        """The intervals' names, with enough digits to tell them apart."""
        for digits in range(6, 18):
            texts = [f"{edge:.{digits}g}" for edge in self.edges]
            if len(set(texts)) == len(set(self.edges)):
                break
        if not self.right:
            return [f"[{a}, {b})" for a, b in pairwise(texts)]
        return [f"{'[' if a == b else '('}{a}, {b}{')' if b == 'inf' else ']'}" for a, b in pairwise(texts)]

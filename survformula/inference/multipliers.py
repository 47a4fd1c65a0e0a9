"""Null distributions of statistics of a whole curve, from normal multipliers on each unit's influence."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from survformula._progress import progress
from survformula._typing import Array, Seed
from survformula.numerics.threads import as_worker, n_cores

from .covariance import check_reps
from .units import Units

_CELLS_PER_CHUNK = 2**24


def draw_statistics(statistic: Callable[[Array], Array], units: Units, cells: int, reps: int, seed: Seed) -> Array:
    """Apply ``statistic`` to units x draws of multipliers, in chunks; the draws run along the last axis.

    ``cells`` is the size of one drawn curve.
    """
    check_reps(reps)
    size = int(np.clip(_CELLS_PER_CHUNK // max(cells, len(units.counts)), 8, 32))
    sizes = np.diff([*range(0, reps, size), reps])

    def chunk(generator: np.random.Generator, n_draws: int) -> Array:
        with as_worker():
            return statistic(units.random_multipliers(generator, n_draws))

    pool = ThreadPoolExecutor(n_cores())
    try:
        with progress("Drawing"):
            return np.concatenate(list(pool.map(chunk, np.random.default_rng(seed).spawn(len(sizes)), sizes)), axis=-1)
    finally:
        pool.shutdown(cancel_futures=True)


def simulated_pvalue(observed: Array, draws: Array) -> Array:
    """Return the share of draws at least as large, counting the observed value as one of them."""
    return (1 + np.sum(draws >= observed[..., None], axis=-1)) / (1 + draws.shape[-1])


def band_shape(variance: Array, events: Array) -> Array:
    """Return Hall and Wellner's shape ``s + variance / s``, with ``s`` the error when half the events have happened.

    Unlike the error itself, it does not trust the first few events or the last few at risk.
    """
    middle = variance[np.searchsorted(np.cumsum(events), events.sum() / 2)]
    scale = np.sqrt(np.where(middle > 0, middle, variance.max(axis=0)))
    return scale + variance / np.where(scale > 0, scale, 1)

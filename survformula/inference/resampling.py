"""Run the replicates of a bootstrap or a jackknife.

A model supplies one function, which refits it with new frequency weights. Each replicate has its own random
stream and batches are combined in order, so the numbers do not depend on how the work is shared out.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from survformula._progress import QUIET_SECONDS, give_way
from survformula._typing import Array
from survformula.numerics.pooling import Cells
from survformula.numerics.threads import as_worker

from .fitted import Refit
from .survey import Plan
from .units import Units

_ROWS_PER_BATCH = 200_000
_MOST_PER_BATCH = 50
_BATCHES_PER_ROUND = 64


@dataclass(frozen=True)
class Moments:
    """At each time, sums over the replicates of a curve, so that the replicates themselves need not be kept."""

    n: Array  # the replicates that have the curve there
    total: Array
    products: Array

    @classmethod
    def of(cls, curve: Array, copies: float) -> "Moments":
        """Return the sums for one replicate."""
        known = np.isfinite(curve.sum(axis=1))
        curve = np.where(known[:, None], curve, 0.0)
        return cls(copies * known, copies * curve, copies * curve[:, :, None] * curve[:, None, :])


def _added(one: Moments | None, other: Moments | None) -> Moments | None:
    """Pool the sums of some replicates. None stands for replicates without curves."""
    if one is None or other is None:
        return one or other
    return Moments(one.n + other.n, one.total + other.total, one.products + other.products)


Batch = tuple[list[Array], Moments | None]  # the estimates of some replicates, and the moments of their curves


@dataclass(eq=False)  # joblib's Dask backend hashes it
class Job:
    """The replicates to run: those of a survey's ``plan``, or else without a ``seed`` the jackknife's.

    That leaves out one unit of each of the ``kinds``.
    """

    refit: Refit
    units: Units
    frequencies: Array
    seed: int | None
    plan: Plan | None = None
    kinds: Cells | None = None
    cancelled: bool = False

    def counts(self, replicate: int) -> Array:
        """Return each row's frequency in a replicate."""
        drawn = self._times_drawn(replicate)
        codes = self.units.codes
        return drawn if codes is None else self.frequencies / self.units.counts[codes] * drawn[codes]

    def _times_drawn(self, replicate: int) -> Array:
        """Return how often each unit is in a replicate."""
        counts, total = self.units.counts, self.units.number
        if self.kinds is not None:
            drawn = counts.copy()
            drawn[self.kinds.first_row[replicate]] -= 1
            return drawn
        assert self.seed is not None
        generator = np.random.default_rng([self.seed, replicate])
        if total == len(counts):
            return np.bincount(generator.integers(total, size=total), minlength=total).astype(float)
        return generator.multinomial(total, counts / total).astype(float)

    def _refit(self, replicate: int) -> tuple[Array, Array | None]:
        """A survey's replicate changes the sampling weights, and so not the number of tied deaths."""
        if self.plan is None:
            return self.refit(self.counts(replicate))
        factors = self.plan.factors(replicate)[self.units.codes]
        return self.refit(self.frequencies * (factors > 0), factors)

    def _weight_of(self, replicate: int) -> float:
        if self.plan is not None:
            return self.plan.scales[replicate]
        return 1.0 if self.kinds is None else self.units.counts @ (self.kinds.of_row == replicate)

    def __call__(self, replicates: range) -> Batch:
        values, moments = [], None
        with as_worker():
            for replicate in replicates:
                if self.cancelled:
                    break
                estimates, curve = self._refit(replicate)
                values.append(estimates)
                if curve is not None:
                    moments = _added(moments, Moments.of(curve, self._weight_of(replicate)))
        return values, moments


def run(job: Job, n_replicates: int, n_jobs: int, progress: bool | None) -> tuple[Array, Moments | None]:
    """Return a row of estimates for each replicate, and the moments of their curves if they have any."""
    from tqdm import tqdm

    size = int(np.clip(_ROWS_PER_BATCH // len(job.frequencies), 1, _MOST_PER_BATCH))
    batches = [range(first, min(first + size, n_replicates)) for first in range(0, n_replicates, size)]
    name = "bootstrap" if job.seed is not None else "jackknife" if job.plan is None else "replicates"
    quiet = 0 if progress else QUIET_SECONDS
    values, moments = [], None
    give_way()
    with tqdm(desc=name, total=n_replicates, unit="fit", delay=quiet, disable=progress is False, leave=False) as bar:
        try:
            for estimates, part in _in_parallel(job, batches, n_jobs):
                values += estimates
                moments = _added(moments, part)
                bar.update(len(estimates))
        finally:
            job.cancelled = True  # Ctrl-C reaches this thread alone
    return np.array(values), moments


def _in_parallel(job: Job, batches: list[range], n_jobs: int) -> Iterator[Batch]:
    """Use threads, unless the user chose another backend with ``joblib.parallel_config``."""
    import joblib

    if joblib.parallel.get_active_backend(prefer="threads")[0].supports_return_generator:
        yield from joblib.Parallel(n_jobs, prefer="threads", return_as="generator")(map(joblib.delayed(job), batches))
        return
    for first in range(0, len(batches), _BATCHES_PER_ROUND):
        yield from joblib.Parallel(n_jobs)(map(joblib.delayed(job), batches[first : first + _BATCHES_PER_ROUND]))

"""The validated arrays that a model fits."""

import hashlib
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from survformula._typing import Array, UserObject
from survformula.numerics.coded import Matrix
from survformula.numerics.pooling import Cells

from .survey.sampling import Sampling


@dataclass(frozen=True)
class SurvivalData:
    """One entry for each row in use. What the formula and options do not give is None."""

    X: Matrix
    stop: Array
    event: Array
    rows: Array  # positions in the user's table
    index: pd.Index
    start: Array | None = None
    upper: Array | None = None  # see `Outcome`
    offset: Array | None = None
    strata: Array | None = None
    cluster: Array | None = None
    group: Array | None = None  # shares a frailty; with nested ones, the outermost
    weights: Array | None = None  # sampling weights
    counts: Array | None = None  # frequency weights
    deaths: Array | None = None  # in the cells of a table
    exposure: Array | None = None  # their person-time
    subject: Array | None = None  # where one has several rows, and a frequency weight counts whole histories
    subgroup: Array | None = None  # the innermost of nested groups
    sampling: Sampling | None = None  # a survey's design, which is of the whole table
    given_weights: Array | None = None  # the sampling weights before `with_weights_over` rescaled them

    def __len__(self) -> int:
        return len(self.stop)

    @property
    def frequencies(self) -> Array:
        """How many subjects each row stands for."""
        return np.ones(len(self)) if self.counts is None else self.counts

    @property
    def total_weights(self) -> Array:
        """Frequency times sampling weight."""
        return self.frequencies if self.weights is None else self.frequencies * self.weights

    @property
    def mean_weight(self) -> float:
        """The mean sampling weight, which is 1 without any."""
        if self.weights is None:
            return 1.0
        return float(np.einsum("i,i", self.frequencies, self.weights) / self.frequencies.sum())  # BLAS would stay awake

    def with_weights_over(self, mean_weight: float) -> "SurvivalData":
        """Return the rows with their sampling weights divided by a mean, so that the weights add up to the rows.

        Every regression and test takes its rows from here, and so none depends on the scale of the weights.
        """
        if self.weights is None:
            return self
        return replace(self, weights=self.weights / mean_weight, given_weights=self.weights)

    def as_given(self) -> "SurvivalData":
        """Return the rows with the sampling weights that the user gave."""
        return self if self.given_weights is None else replace(self, weights=self.given_weights, given_weights=None)

    @property
    def entry(self) -> Array:
        """The start of each row, which is 0 for right-censored data."""
        return np.zeros(len(self)) if self.start is None else self.start

    @property
    def may_split_subjects(self) -> bool:
        """Whether some start-stop row begins as or after another ends, so that the two may be of one subject."""
        return self.start is not None and self.deaths is None and bool(self.start.max() >= self.stop.min())

    @property
    def time_at_risk(self) -> Array:
        """The length of each row's follow-up, or a cell's person-time."""
        if self.exposure is not None:
            return self.exposure
        return self.stop if self.start is None else self.stop - self.start

    @property
    def offsets(self) -> Array:
        """The offset of each row, or zero."""
        return np.zeros(len(self)) if self.offset is None else self.offset

    @property
    def events(self) -> Array:
        """The number of events that each row has at a known time."""
        return self.event.astype(float) if self.deaths is None else self.deaths

    @property
    def failed(self) -> Array:
        """Whether each row had an event, at a known time or within known limits."""
        return self.event if self.upper is None else self.event | np.isfinite(self.upper)

    def digests(self, n_strata: int = 0) -> Array:
        """Digest what two fits must share for their likelihoods to be comparable, in each stratum if there are any.

        These are sums of hashes that wrap around, so they add up over the rows in any order or parts.
        """
        # Single precision, because tying near times moves them a little in some models and not in others.
        times = self.entry.astype(np.float32), self.stop.astype(np.float32)
        columns = [*times, self.event, self.as_given().total_weights]
        columns += [each for each in (self.upper, self.deaths, self.exposure) if each is not None]
        hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False).to_numpy()
        if not n_strata or self.strata is None:
            return hashes.sum(keepdims=True)
        sums = np.zeros(n_strata, dtype=np.uint64)
        np.add.at(sums, self.strata, hashes)
        return sums

    def equal_rows(self, *others: Array | None) -> Array:
        """Number the rows that differ in nothing that is fitted, apart from the groups that they are in."""
        own = self.X, self.start, self.stop, self.upper, self.event, self.offset, self.strata
        return Cells.of(len(self), *own, self.weights, self.counts, self.deaths, self.exposure, *others).of_row

    def take(self, positions: Array) -> "SurvivalData":
        """Return some rows, which may repeat."""
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "sampling"}
        return replace(self, **{name: value[positions] for name, value in values.items() if value is not None})

    def changed(self, **arrays: UserObject) -> "SurvivalData":
        """Return the same rows with some arrays replaced."""
        return replace(self, **arrays)


def fingerprint(digests: Array) -> str:
    """Join `SurvivalData.digests`, whatever the strata are called."""
    return hashlib.sha256(np.sort(digests[digests != 0]).astype("<u8").tobytes()).hexdigest()

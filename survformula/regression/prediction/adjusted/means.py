"""The mean of predicted survival curves, with its gradient. With shares ``w`` that add up to 1::

    mean(t)     = sum over rows of  w exp(-H(t))
    gradient(t) = -sum over rows of  w exp(-H(t)) dH(t)

The covariates are held fixed, so the delta method gives its error from those of the parameters and the baseline.

Rows with the same curve are pooled. ``dH`` is linear in the covariates, so their mean row stands for them exactly. If
over 5,000 curves remain, those whose log hazards are within 0.002 are pooled too, which moves the mean by under 2e-7.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from survformula._errors import check_size
from survformula._progress import progress
from survformula._typing import Array, Level
from survformula.formula.cuts import snapped
from survformula.inference.delta import DeltaMethod
from survformula.numerics.coded import dense
from survformula.numerics.cumulative import BaselineTerms, RiskKey
from survformula.numerics.linalg import sums_by
from survformula.numerics.pooling import Cells
from survformula.numerics.threads import over_rows, single_threaded_blas
from survformula.regression.prediction.curves import Predictor

from .scenarios import Scenario

_MOST_EXACT_CURVES = 5000
_BIN_WIDTH = 0.002
_POINTS_PER_CHUNK = 2**15
_POINTS_PER_THREAD = 2**18
_GAUSS_NODES = 4


class Mean(NamedTuple):
    """``value`` is states x times, and ``gradient`` has a third axis. Survival is a single state."""

    value: Array
    gradient: Array


@dataclass(frozen=True)
class MeanErrors:
    """Turns the gradient of a mean curve, with a row for each time, into variances.

    In a model with a nonparametric baseline the gradient begins with the derivatives by the baseline's ``q`` curves in
    some slots. ``slots_at`` gives those, with a row for each time.
    """

    delta: DeltaMethod
    slots_at: Callable[[Array], Array] | None = None
    q: int = 1

    def _parts(self, gradient: Array, times: Array) -> tuple[Array, BaselineTerms | None]:
        if self.slots_at is None:
            return gradient, None
        slot = self.slots_at(times)
        by_baseline, v = np.hsplit(gradient, [slot.shape[1] * self.q])
        slot = np.broadcast_to(slot, (len(gradient), slot.shape[1]))
        return v, BaselineTerms(slot, by_baseline.reshape(*slot.shape, self.q))

    def at_each_time(self, gradient: Array, times: Array) -> Array:
        """Return the variance at each time."""
        return self.delta.variance(*self._parts(gradient, times))

    def of_sum(self, gradient: Array, times: Array) -> float:
        """Return the variance of the sum over the times."""
        v, terms = self._parts(gradient, times)
        in_one = terms and BaselineTerms(terms.slot.reshape(1, -1), terms.factor.reshape(1, -1, self.q))
        return self.delta.variance(v.sum(axis=0, keepdims=True), in_one).item()


class Averager(Protocol):
    """What adjusted curves need of a model."""

    @property
    def quantity(self) -> str:
        """``"survival"``, or ``"incidence"`` or ``"probability"`` for curves that rise from 0."""

    @property
    def states(self) -> Sequence[Level] | None:
        """The states that have a curve each, in a multi-state model."""

    @property
    def errors(self) -> MeanErrors:
        """What gives the variances."""

    @property
    def times(self) -> Array:
        """The times of a curve for which the user gave none."""

    @property
    def has_steps(self) -> bool:
        """Whether the curves are constant between their default times."""

    def pooled(self, rows: Scenario) -> Scenario:
        """Return fewer rows that have the same mean."""

    def mean(self, rows: Scenario, times: Array) -> Mean:
        """Return the mean curves of some rows."""

    def area(self, rows: Scenario, times: Array, weights: Array) -> Mean:
        """Return the mean curve's weighted sum over the times, with a gradient for `MeanErrors.of_sum`."""


@dataclass(frozen=True)
class MeanSurvival:
    """The `Averager` of a predictor. The ``"incidence"`` of a model of subhazards is 1 less its survival."""

    predictor: Predictor
    errors: MeanErrors
    times: Array
    has_steps: bool
    quantity: str = "survival"
    states: None = None

    def pooled(self, rows: Scenario) -> Scenario:
        """Return fewer rows that have the same mean."""
        return pooled(rows, self.predictor.risk_key(rows.X, rows.offset, rows.strata))

    def mean(self, rows: Scenario, times: Array) -> Mean:
        """Return the mean curves of some rows."""
        at = snapped(times, self.times)
        n_strata = 1 if rows.strata is None else int(rows.strata.max()) + 1
        check_size(3.0 * n_strata * len(at), f"Mean curves of {n_strata:,} strata", "Pass fewer times=.")
        with progress("Averaging curves"), single_threaded_blas, np.errstate(all="ignore"):
            parts = over_rows(lambda part: self._sum(rows, part, at), len(rows.X), _POINTS_PER_THREAD // len(at) + 1)
        value, gradient = (np.sum(each, axis=0)[None] for each in zip(*parts, strict=True))
        return Mean(value, gradient) if self.quantity == "survival" else Mean(1 - value, -gradient)

    def area(self, rows: Scenario, times: Array, weights: Array) -> Mean:
        """Return the mean curve's weighted sum over the times, with a gradient for `MeanErrors.of_sum`."""
        value, gradient = self.mean(rows, times)
        return Mean(value @ weights[:, None], gradient * weights[:, None])

    def _sum(self, rows: Scenario, part: slice, times: Array) -> tuple[Array, Array]:
        """Add up the module's formulas over some of the rows, a chunk at a time."""
        value, gradient, step = np.zeros(len(times)), np.zeros(()), max(_POINTS_PER_CHUNK // len(times), 16)
        for first in range(part.start, part.stop, step):
            at = slice(first, min(first + step, part.stop))
            H = self.predictor.linearised(
                dense(rows.X[at]), rows.offset[at], None if rows.strata is None else rows.strata[at], times
            )
            A = rows.share[at, None] * np.exp(-H.value)
            value, gradient = value + A.sum(axis=0), gradient - H.gradient_of_sum(A)
        return value, gradient


def pooled(rows: Scenario, key: RiskKey) -> Scenario:
    """Return the mean row of each set that has one curve, or nearly one."""
    cells = Cells.of(len(rows.X), key.log_risk, key.columns, rows.strata)
    if cells.number > _MOST_EXACT_CURVES:
        cells = Cells.of(len(rows.X), np.floor(key.log_risk / _BIN_WIDTH), key.columns, rows.strata)
    share = cells.totals(rows.share)
    used = share > 0
    X = sums_by(cells.of_row, cells.number, rows.share, rows.X, np.zeros(rows.X.shape[1]))[used, 1:] / share[used, None]
    offset = cells.totals(rows.share * rows.offset)[used] / share[used]
    return Scenario(X, offset, None if rows.strata is None else rows.strata[cells.first_row[used]], share[used])


def quadrature(tau: float, times: Array, has_steps: bool) -> tuple[Array, Array]:
    """Return times and weights for the area from 0 to ``tau``.

    The middles of the steps give it exactly. A smooth curve has Gauss and Legendre's rule between its default times,
    which hold any cuts, and on pieces that shrink toward 0, where a hazard may be infinite.
    """
    edges = np.union1d([0, tau], times[(times > 0) & (times < tau)])
    if has_steps:
        return (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    edges = np.union1d(edges, tau * 0.5 ** np.arange(1, 21))
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()

"""The variance of an estimate that depends on a nonparametric baseline, as a Cox or an additive model's curves do.

Let ``e(k)`` be the error of the baseline in slot ``k``, and ``phi`` that of the parameters. To first order, the error
of an estimate with the `BaselineTerms` ``(k, f)`` and the gradient ``v`` is::

    sum over its terms of  f'e(k)  +  v'phi

Its variance is found in the first of these ways that applies:

1. With one term, from the `Pointwise` covariance: ``f' var(e) f + 2 f' cov(e, phi) v + v' C v``.
2. Where the increments of ``e`` are independent of each other and of ``phi``, as under the model [1]_, from
   ``cov(e(j), e(k)) = var(e(min(j, k)))``.
3. From each row's influence on the estimate, which costs a pass over the rows for each.
4. From the `Grid`, if the estimates are very many or the rows are gone.

References
----------
.. [1] Tsiatis, A. A. (1981). A large sample study of Cox's regression model. Annals of Statistics, 9, 93-108.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from survformula._caching import cached_property
from survformula._errors import DataError, UndefinedError, warn
from survformula._typing import Array
from survformula.numerics.cumulative import BaselineTerms
from survformula.numerics.risksets import Slots

from .delta import through_parameters
from .grid import Grid, by_place, later_sums, n_knots
from .influence import JointInfluence
from .uncertainty import Inference, Statistic

_CELLS_PER_CHUNK = 2**21
_CHEAP_INFLUENCE = 2**25  # rows x estimates
_ESTIMATES_PER_PASS = 32


class Pointwise(NamedTuple):
    """``C``, and in each slot ``var(e)`` (q x q) and ``cov(e, phi)`` (q x p), for which None stands for zero.

    A ``caveat`` says what is wrong with the covariance in an older file.
    """

    parameters: Array
    variance: Array
    with_parameters: Array | None
    has_independent_increments: bool
    caveat: str | None = None


class Baseline(Protocol):
    """What a family supplies of its baseline: ``q`` curves over some slots, beside ``p`` parameters."""

    @property
    def slots(self) -> Slots:
        """Where the curves step."""

    @property
    def shape(self) -> tuple[int, int]:
        """The number of curves ``q``, and of parameters ``p``."""

    def sums(self, K: Array, v: Array) -> Statistic:
        """Return some estimates: each is its ``K`` (slots x q x estimates) times the increments, plus ``v' params``."""


def pointwise_covariance(
    inference: Inference, model_based: Callable[[], Pointwise] | None, influence: Callable[[], JointInfluence]
) -> Pointwise:
    """Return the pointwise covariance of a baseline with one curve in each stratum, and a row of zeros for slot -1."""
    if inference.is_model_based and model_based is not None:
        return model_based()
    joint = influence()
    by_slot = np.pad(inference.variance(Statistic(lambda: joint)), ((0, 1), (0, 0)))[:, None, :]
    parameters = inference.variance(Statistic(lambda: joint.phi))
    return Pointwise(parameters, np.maximum(by_slot[:, :, :1], 0), by_slot[:, :, 1:], has_independent_increments=False)


@dataclass(frozen=True, eq=False)
class BaselineErrors:
    """The `DeltaMethod` of a model with a nonparametric baseline.

    ``find_pointwise`` and ``find_grid`` give summaries that outlive the rows, or raise a `DataError` that says why
    not. ``n_rows`` is None where the rows are not in memory.
    """

    baseline: Baseline
    inference: Inference
    find_pointwise: Callable[[], Pointwise]
    find_grid: Callable[[], Grid]
    n_rows: int | None

    @cached_property
    def _pointwise(self) -> Pointwise | None:
        try:
            pointwise = self.find_pointwise()
        except DataError:  # the other ways may still serve
            return None
        if pointwise.caveat:
            warn(pointwise.caveat)
        return pointwise

    def if_independent(self) -> Array | None:
        """Return ``C`` if the increments are independent, for a family that has a quicker recursion then."""
        pointwise = self._pointwise
        return pointwise.parameters if pointwise is not None and pointwise.has_independent_increments else None

    def grid(self, n_rows: int) -> Grid:
        """Compute the covariance between times that `find_grid` gives, in a fit of so many rows."""
        if self.if_independent() is not None:
            raise UndefinedError("Independent increments need no covariance between times.")
        (q, p), slots = self.baseline.shape, self.baseline.slots
        return Grid.of(slots, q, p, n_rows, lambda K, v: self.inference.variance(self.baseline.sums(K, v)))

    def variance(self, v: Array, terms: BaselineTerms | None = None) -> Array:
        """Return the variance of each estimate, given its row of ``v`` and its ``terms`` in any baseline.

        Where none of the module's ways applies the variances are NaN, with a warning.
        """
        assert terms is not None
        try:
            way, cells = self._way(len(v), terms.slot.shape[1])
            parts = [way(v[at], BaselineTerms(terms.slot[at], terms.factor[at])) for at in _chunks(len(v), cells)]
        except DataError as error:
            warn(f"These standard errors and limits are NaN. {error}")
            return np.full(len(v), np.nan)
        return np.concatenate(parts)

    def _way(self, n_estimates: int, n_terms: int) -> tuple[Callable[[Array, BaselineTerms], Array], int]:
        """Return the way to the variances, and about how many numbers it holds for each estimate."""
        (q, p), slots = self.baseline.shape, self.baseline.slots
        if self._pointwise is not None and (n_terms <= 1 or self._pointwise.has_independent_increments):
            return self._from_pointwise, n_terms * q * (q + p)
        if self.n_rows is not None:
            knots = n_knots(slots, q, self.n_rows)
            if knots is None or n_estimates <= max(knots, _CHEAP_INFLUENCE // self.n_rows):
                return self._from_influence, _CELLS_PER_CHUNK // _ESTIMATES_PER_PASS
        grid = self.find_grid()
        return lambda v, terms: grid.variance(slots, v, terms), len(grid.root) + n_terms * q * q

    def _from_pointwise(self, v: Array, terms: BaselineTerms) -> Array:
        """With ``F`` the sum of ``f`` over a term and the later ones, a term adds ``f' var(e) (2 F - f)``."""
        assert self._pointwise is not None
        C, of_e, with_parameters, *_ = self._pointwise
        slot, f = terms
        F = f if slot.shape[1] == 1 else later_sums(slot, np.append(self.baseline.slots.stratum, -1)[slot], f)
        variance = np.einsum("ima,imab,imb->i", f, of_e[slot], 2 * F - f) + through_parameters(v, C)
        if with_parameters is None:
            return variance
        width = min(v.shape[1], with_parameters.shape[2])
        return variance + 2 * np.einsum("ima,imab,ib->i", f, with_parameters[slot][..., :width], v[:, :width])

    def _from_influence(self, v: Array, terms: BaselineTerms) -> Array:
        """An increment counts in every later value of its stratum, so ``K`` sums the terms backward."""
        slots = self.baseline.slots
        K = slots.running(by_place(terms.slot, terms.factor, len(slots)).transpose(1, 2, 0), backward=True)
        return np.diag(self.inference.variance(self.baseline.sums(K, v)))


def _chunks(n_estimates: int, cells: int) -> Iterator[slice]:
    step = max(_CELLS_PER_CHUNK // max(cells, 1), 1)
    return (slice(first, first + step) for first in range(0, n_estimates, step))

"""The distribution that makes interval-censored times most likely [1]_.

All its mass ``p`` lies in the *innermost* intervals, each of which runs from a left end to the right end that follows
it. A row of weight ``w`` covers a run of them, from ``first`` up to ``end``. With ``F`` the running sum of ``p``::

    P      = F[end] - F[first]                    the row's probability
    loglik = sum of w log P
    d[j]   = sum of w / P over the rows that cover j, divided by the sum of w

The likelihood is concave, and ``p`` is its maximum just when no ``d[j]`` exceeds 1 [2]_. A round takes a step of EM,
a step of the iterative convex minorant algorithm [3]_, which empties and refills intervals, and a Newton step on those
that have mass.

References
----------
.. [1] Turnbull, B. W. (1976). The empirical distribution function with arbitrarily grouped, censored and truncated
   data. Journal of the Royal Statistical Society B, 38, 290-295.
.. [2] Gentleman, R. and Geyer, C. J. (1994). Maximum likelihood for interval censored data: consistency and
   computation. Biometrika, 81, 618-623.
.. [3] Wellner, J. A. and Zhan, Y. (1997). A hybrid algorithm for computation of the nonparametric maximum likelihood
   estimator from censored data. Journal of the American Statistical Association, 92, 945-959.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import cg

from survformula._progress import progress
from survformula._typing import Array

from .pooling import Cells

TOLERANCE = 1e-9  # of d
_MOST_ROUNDS = 500
_MOST_HALVINGS = 40
_NO_MASS = 1e-12
# The order of ends that are at one time.
_CLOSED_LEFT, _RIGHT, _OPEN_LEFT = range(3)


class Masses(NamedTuple):
    """The intervals that have mass, and the most that any ``d`` exceeds 1."""

    left: Array
    right: Array
    mass: Array
    loglik: float
    excess: float


def likeliest_masses(left: Array, right: Array, is_closed: Array, weight: Array) -> Masses:
    """Return the maximum for times in ``(left, right]`` or, where it ``is_closed``, in ``[left, right]``."""
    times = np.concatenate([left, right])
    kinds = np.concatenate([np.where(is_closed, _CLOSED_LEFT, _OPEN_LEFT), np.full(len(right), _RIGHT)])
    order = np.lexsort((kinds, times))
    ends_one = np.append(False, (kinds[order][1:] == _RIGHT) & (kinds[order][:-1] != _RIGHT))
    n_ended = np.empty(len(times), dtype=np.intp)
    n_ended[order] = np.cumsum(ends_one)
    first, end = np.split(n_ended, 2)
    cells = Cells.of(len(first), first, end)
    rows = _Rows(first[cells.first_row], end[cells.first_row], cells.totals(weight) / weight.sum(), int(ends_one.sum()))
    with progress("Solving for Turnbull's estimate"):
        p, at = rows.maximum(), np.flatnonzero(ends_one)
    has_mass = p > _NO_MASS
    loglik, excess = float(weight.sum() * rows.loglik(p)), float(rows.d(p).max() - 1)
    return Masses(times[order][at - 1][has_mass], times[order][at][has_mass], p[has_mass], loglik, excess)


@dataclass(frozen=True)
class _Rows:
    """Rows whose weights add up to 1."""

    first: Array
    end: Array
    w: Array
    n_intervals: int

    def _probabilities(self, p: Array) -> Array:
        F = np.append(0, np.cumsum(p))
        return F[self.end] - F[self.first]

    def loglik(self, p: Array) -> float:
        """Return the log-likelihood."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(self.w @ np.log(self._probabilities(p)))

    def _at_ends(self, values: Array) -> tuple[Array, Array]:
        """Sum over the rows that begin, and that end, at each place of ``F``."""
        return np.bincount(self.first, values, self.n_intervals + 1), np.bincount(
            self.end, values, self.n_intervals + 1
        )

    def d(self, p: Array) -> Array:
        """Return the gradient by ``p``."""
        beginning, ending = self._at_ends(self.w / self._probabilities(p))
        return np.cumsum(beginning - ending)[:-1]

    def maximum(self) -> Array:
        """Return the masses ``p`` that maximise the likelihood."""
        p = np.full(self.n_intervals, 1 / self.n_intervals)
        for _ in range(_MOST_ROUNDS):
            d = self.d(p)
            if d.max() < 1 + TOLERANCE and d[p > _NO_MASS].min() > 1 - TOLERANCE:
                break
            p = p * d
            p = self._towards(p, self._convex_minorant(p))
            p = self._towards(p, self._newton(p))
        return p

    def _towards(self, p: Array, target: Array) -> Array:
        """Go as far to a target as does not lower the likelihood, beyond rounding error."""
        least = self.loglik(p) - 1e-14
        trials = (p + (target - p) / 2**halvings for halvings in range(_MOST_HALVINGS))
        return next((trial for trial in trials if self.loglik(trial) >= least), p)

    def _convex_minorant(self, p: Array) -> Array:
        """Take a Newton step in ``F`` with the diagonal of the information, and make the result rise."""
        P = self._probabilities(p)
        beginning, ending = self._at_ends(self.w / P)
        information = np.add(*self._at_ends(self.w / P**2))[1:-1]
        stepped = np.cumsum(p)[:-1] + (ending - beginning)[1:-1] / information
        return np.diff(np.clip(optimize.isotonic_regression(stepped, weights=information).x, 0, 1), prepend=0, append=1)

    def _newton(self, p: Array) -> Array:
        """Take a Newton step in ``F`` between the intervals that have mass, where the information is sparse."""
        place, P, n = np.append(0, np.cumsum(p > 0)), self._probabilities(p), len(self.w)
        if place[-1] < 2:
            return p
        entries = np.repeat([1.0, -1.0], n), (np.tile(np.arange(n), 2), np.append(place[self.end], place[self.first]))
        by_F = sparse.csr_array(entries, (n, place[-1] + 1))[:, 1:-1]  # the derivative of each P
        information = by_F.T @ by_F.multiply((self.w / P**2)[:, None])
        scaling = sparse.diags_array(1 / information.diagonal())
        step, _ = cg(information, by_F.T @ (self.w / P), rtol=1e-8, maxiter=2000, M=scaling)
        target = p.copy()
        target[p > 0] = np.maximum(p[p > 0] + np.diff(step, prepend=0, append=0), 0)
        return target / target.sum()

"""A subject's probabilities ``p`` of being in each state, from the hazards of the transitions [1]_.

At a time, the subject's transition from ``j`` to ``k`` has the increment ``A[j, k] = r dL``, where ``r`` is the risk
and ``dL`` the baseline's increment; a row of ``A`` adds up to zero. As in R's ``survfit``::

    p = p(before) M        M = exp(A)

which stays a probability however large ``r`` is. With ``D`` the derivative of ``p`` by one ``dL`` of this time, and in
the symbols of `cox.baseline`, the delta method carries a gradient ``G`` by the coefficients and a variance ``V`` from
the increments::

    G = G(before) M  +  sum over the time's increments of  (dL x - gradient) D
    V = M' V(before) M  +  sum of  variance D'D

A mean over subjects, or a robust error, needs the derivative ``K`` by every increment. For a weighted sum of ``p``
over times that is ``D B``, where ``B = weight I + M(next) B(next)`` runs backward.

References
----------
.. [1] Andersen, P. K., Borgan, O., Gill, R. D. and Keiding, N. (1993). Statistical Models Based on Counting Processes.
   Springer.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survformula._errors import check_size
from survformula._typing import Array
from survformula.families.cox.baseline import CoxBaseline
from survformula.inference.delta import through_parameters
from survformula.numerics.linalg import group_sums

from . import sweeps
from .specification import StatesSpecification


class _Schedule(NamedTuple):
    """The baseline's slots of one of the formula's strata, in order of time, and the steps that they form."""

    slots: Array
    transition: Array
    times: Array
    bounds: Array


class _Path(NamedTuple):
    """One subject. ``x`` has the centred covariates of each transition."""

    x: Array
    p: Array
    M: Array
    D: Array


@dataclass(frozen=True)
class StateProbabilities:
    """Predicts for subjects whose first ``p`` is ``start``. It holds no rows."""

    spec: StatesSpecification
    baseline: CoxBaseline
    start: Array

    def _schedule(self, stratum: int, last_time: float) -> _Schedule:
        slots = self.baseline.slots
        transition, own = np.divmod(slots.stratum, self.spec.inputs.n_strata)
        used = np.flatnonzero((own == stratum) & (slots.time <= last_time))
        used = used[np.argsort(slots.time[used], kind="stable")]
        times, first = np.unique(slots.time[used], return_index=True)
        return _Schedule(used, transition[used], times, np.append(first, len(used)))

    def _paths(self, X: Array, offset: Array, schedule: _Schedule) -> Iterator[_Path]:
        """Yield each row's path, in arrays that the next overwrites."""
        baseline, (column, applies), S = self.baseline, self.spec.placement, len(self.start)
        origin, destination = (
            each[schedule.transition] for each in (self.spec.transitions.origin, self.spec.transitions.destination)
        )
        hazard = baseline.slots.increments(baseline.cumhaz)[schedule.slots]
        p, M, D = (
            np.tile(self.start, (len(schedule.bounds), 1)),
            np.empty((len(schedule.times), S, S)),
            np.empty((len(hazard), S)),
        )
        for row, own_offset in zip(X, offset, strict=True):
            x = row[column] * applies - baseline.center
            r = np.exp(x @ baseline.beta + own_offset - baseline.offset)[schedule.transition]
            sweeps.path(schedule.bounds, origin, destination, r, hazard, p, M, D)
            yield _Path(x, p, M, D)

    def _by_stratum(self, strata: Array | None, n_rows: int, times: Array) -> Iterator[tuple[Array, _Schedule, Array]]:
        """Yield each stratum's rows, its schedule, and the number of its steps by each time."""
        strata = np.zeros(n_rows, dtype=np.intp) if strata is None else strata
        for stratum in np.unique(strata):
            schedule = self._schedule(stratum, times.max())
            yield np.flatnonzero(strata == stratum), schedule, np.searchsorted(schedule.times, times, side="right")

    def of_rows(
        self, X: Array, offset: Array, strata: Array | None, times: Array, covariance: Array
    ) -> tuple[Array, Array]:
        """Return ``p`` and its model-based standard error, as rows x times x states, for times in rising order."""
        baseline, shape = self.baseline, (len(times), len(self.start))
        p, se = np.empty((2, len(X), *shape))
        G, V = np.empty((*shape, len(baseline.beta))), np.empty(shape)
        increments = [
            baseline.slots.increments(each) for each in (baseline.cumhaz, baseline.gradient, baseline.variance)
        ]
        for rows, schedule, steps in self._by_stratum(strata, len(X), times):
            hazard, gradient, variance = (each[schedule.slots] for each in increments)
            for i, path in zip(rows, self._paths(X[rows], offset[rows], schedule), strict=True):
                slopes = hazard[:, None] * path.x[schedule.transition] - gradient
                sweeps.forward(schedule.bounds, path.M, path.D, variance, slopes, steps, G, V)
                variance_of_p = V + through_parameters(G.reshape(V.size, -1), covariance).reshape(shape)
                p[i], se[i] = path.p[steps], np.sqrt(np.maximum(variance_of_p, 0))
        return p, se

    def of_sums(
        self, X: Array, offset: Array, strata: Array | None, share: Array, times: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Return the mean over the rows of each row of ``weights`` times ``p``, as states x estimates.

        Its gradient has a third axis: the baseline's value in each slot, and then the coefficients.
        """
        baseline, S, n_slots = self.baseline, len(self.start), len(self.baseline.slots)
        check_size(
            4 * len(weights) * S * n_slots, f"The errors of mean curves at {len(weights):,} times", "Pass fewer times=."
        )
        value, K, v = (
            np.zeros((len(weights), S)),
            np.zeros((len(weights), n_slots, S)),
            np.zeros((len(weights), S, len(baseline.beta))),
        )
        hazard = baseline.slots.increments(baseline.cumhaz)
        for rows, schedule, steps in self._by_stratum(strata, len(X), times):
            of_steps = np.ascontiguousarray(group_sums(weights.T, steps, len(schedule.bounds)).T)
            by_transition = hazard[schedule.slots, None] * np.eye(len(self.spec.placement.applies))[schedule.transition]
            total = np.zeros((len(weights), len(schedule.slots), S))
            for w, path in zip(share[rows], self._paths(X[rows], offset[rows], schedule), strict=True):
                own = np.zeros(total.shape)
                sweeps.backward(schedule.bounds, path.M, path.D, w * of_steps, own)
                value += w * of_steps @ path.p
                total += own
                v += own.transpose(0, 2, 1) @ by_transition @ path.x
            K[:, schedule.slots] = total
        by_value = baseline.slots.by_running_sums(K.swapaxes(0, 1)).transpose(1, 2, 0)
        gradient = np.concatenate([by_value, v - by_value @ baseline.gradient[:-1]], axis=2)
        return value.T, gradient.transpose(1, 0, 2)

"""The actuarial estimates. Of ``N`` who enter an interval of width ``w``, ``d`` die and ``c`` are censored::

    n      = N - c / 2                                those censored are at risk for half of it
    q      = d / n
    S      = product of (1 - q)                       var log S = sum of d / (n (n - d))
    hazard = q / ((1 - q / 2) w)                      se = hazard sqrt((1 - (w hazard / 2)^2) / d)

With weights, clusters or a design, the errors come from a row's influence on ``q``, which is ``(dN - q Y) / n``. There
``dN`` is 1 in the interval of its event, and ``Y`` is 1 in each that it enters, but 1/2 in one where it is censored.
"""

from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from survformula._typing import Array
from survformula.formula.cuts import Intervals
from survformula.inference.influence import SparseInfluence
from survformula.inference.uncertainty import Statistic
from survformula.numerics.product_limit import ratio
from survformula.numerics.risksets import person_periods

from .groups import Groups


class _Cells(NamedTuple):
    """The events and the censored, with a row for each group and a column for each interval."""

    d: Array
    c: Array

    @property
    def N(self) -> Array:
        """The number who enter each interval."""
        return np.cumsum((self.d + self.c)[:, ::-1], axis=1)[:, ::-1]

    @property
    def n(self) -> Array:
        """The effective number at risk in each interval."""
        return self.N - self.c / 2

    @property
    def q(self) -> Array:
        """The risk in each interval."""
        return ratio(self.d, self.n)

    @property
    def S(self) -> Array:
        """The survival at the end of each interval."""
        return np.cumprod(1 - self.q, axis=1)


@dataclass(frozen=True)
class Actuarial:
    """Rows in groups, each with the ``last`` interval that it enters."""

    groups: Groups
    intervals: Intervals
    last: Array

    def _cells(self, weights: Array) -> _Cells:
        shape = len(self.groups.labels), len(self.intervals.edges) - 1
        cell, event = self.groups.codes * shape[1] + self.last, self.groups.data.event
        return _Cells(
            *(np.bincount(cell, weights * rows, shape[0] * shape[1]).reshape(shape) for rows in (event, ~event))
        )

    def table(self, alpha: float, conf_type: str) -> pd.DataFrame:
        """Return a row for each group and interval. The open-ended interval has no hazard."""
        cells, edges = self._cells(self.groups.data.total_weights), self.intervals.edges
        q, S = cells.q, cells.S
        w = np.where(np.isfinite(edges[1:]), np.diff(edges), np.nan)
        hazard = q / ((1 - q / 2) * w)
        with np.errstate(divide="ignore", invalid="ignore"):
            var_log_S, var_q = self._variances(cells)
            log_se = np.where(S > 0, np.sqrt(var_log_S), np.nan)
            hazard_se = np.where(q > 0, np.sqrt(var_q) / ((1 - q / 2) ** 2 * w), np.nan)  # by the delta method
        lower, upper = self.groups.inference.survival_limits(S, log_se, alpha, conf_type)
        margin = self.groups.inference.margin(hazard_se, alpha)
        counts = {"n_risk": cells.N, "n_event": cells.d, "n_censored": cells.c}
        if self.groups.data.weights is None:
            counts = {name: values.astype(int) for name, values in counts.items()}
        columns = {
            "start": edges[:-1], "stop": edges[1:], **counts,
            "survival": S, "se": S * log_se, "lower": lower, "upper": upper, "hazard": hazard,
            "hazard_se": hazard_se, "hazard_lower": np.maximum(hazard - margin, 0), "hazard_upper": hazard + margin,
        }  # fmt: skip
        return pd.DataFrame({name: np.broadcast_to(values, S.shape).ravel() for name, values in columns.items()})

    def _variances(self, cells: _Cells) -> tuple[Array, Array]:
        """Return the variances of ``log S`` and of ``q``."""
        q, n, on_q = cells.q, cells.n, cache(partial(self._influence, cells))

        def on_log_S() -> SparseInfluence:
            later = np.triu(np.ones((q.shape[1], q.shape[1])))
            to_log_S = sparse.block_diag([-ratio(1.0, 1 - own)[:, None] * later for own in q])
            return SparseInfluence(on_q(), sparse.csr_array(to_log_S))

        log_S = Statistic(on_log_S, lambda: np.cumsum(q / (n - cells.d), axis=1), lambda w: self._cells(w).S / cells.S)
        risks = Statistic(lambda: SparseInfluence(on_q()), lambda: q * (1 - q) / n, lambda w: self._cells(w).q)
        variance = self.groups.inference.variance
        return variance(log_S).reshape(q.shape), variance(risks).reshape(q.shape)

    def _influence(self, cells: _Cells) -> sparse.csr_array:
        """Return each row's influence on each ``q``."""
        row, interval = person_periods(np.zeros_like(self.last), self.last, n_columns=2)
        is_last, event = interval == self.last[row], self.groups.data.event[row]
        dN, Y = is_last & event, np.where(is_last & ~event, 0.5, 1.0)
        cell = self.groups.codes[row] * cells.d.shape[1] + interval
        phi = (dN - cells.q.ravel()[cell] * Y) / cells.n.ravel()[cell]
        return sparse.csr_array((phi, (row, cell)), (len(self.last), cells.d.size))

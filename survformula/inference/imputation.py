"""Rubin's rules [1]_ for the estimates ``Q`` and covariances ``U`` of fits to ``m`` imputed tables.

::

    estimate = mean of Q        Ubar = mean of U        B = covariance of Q
    T        = Ubar + (1 + 1/m) B

``k`` combinations are tested together by ``D1`` [2]_, which takes them all to lose the same share of information::

    r  = (1 + 1/m) trace(B Ubar^-1) / k
    D1 = estimate' Ubar^-1 estimate / (k (1 + r))

For ``k = 1`` that is the square of the t statistic. With ``v`` the degrees of freedom of complete data, those of one
combination are Barnard and Rubin's [3]_, and those of several are Reiter's [4]_ where his formula holds.

References
----------
.. [1] Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.
.. [2] Li, K. H., Raghunathan, T. E. and Rubin, D. B. (1991). Journal of the American Statistical Association, 86,
   1065-1073.
.. [3] Barnard, J. and Rubin, D. B. (1999). Biometrika, 86, 948-955.
.. [4] Reiter, J. P. (2007). Biometrika, 94, 502-508.
"""

from dataclasses import dataclass

import numpy as np

from survformula._typing import Array
from survformula.numerics.linalg import independent_columns, solve_positive


@dataclass(frozen=True)
class Imputations:
    """The spread within and between ``m`` fits."""

    Ubar: Array
    B: Array
    m: int
    v: float

    @classmethod
    def of(cls, Q: Array, U: Array, v: float) -> "Imputations":
        """Take a row of estimates, and a covariance, from each fit."""
        deviations = Q - Q.mean(axis=0)
        return cls(U.mean(axis=0), deviations.T @ deviations / (len(Q) - 1), len(Q), v)

    @property
    def T(self) -> Array:
        """The total covariance."""
        return self.Ubar + (1 + 1 / self.m) * self.B

    @property
    def r(self) -> Array:
        """Each parameter's relative increase in variance."""
        with np.errstate(all="ignore"):
            return (1 + 1 / self.m) * np.diag(self.B) / np.diag(self.Ubar)

    @property
    def df(self) -> Array:
        """Each parameter's degrees of freedom."""
        return self._with_complete_data((self.r / (1 + self.r)) ** 2 / (self.m - 1), self.r)

    @property
    def fraction_missing(self) -> Array:
        """Each parameter's share of information that is missing, ``(r + 2 / (df + 3)) / (r + 1)``."""
        return (self.r + 2 / (self.df + 3)) / (self.r + 1)

    @property
    def _v_star(self) -> float:
        return (self.v + 1) / (self.v + 3) * self.v

    def _with_complete_data(self, inverse_df: Array, r: Array) -> Array:
        """Join the inverse of the degrees of freedom in a large sample to those of the observed data."""
        return 1 / (inverse_df + (1 + r) / self._v_star)

    def of_combinations(self, rows: Array) -> tuple[float, float]:
        """Return ``r`` and the degrees of freedom of ``D1``."""
        used = (rows != 0).any(axis=0)
        Ubar, B = (rows[:, used] @ each[np.ix_(used, used)] @ rows[:, used].T for each in (self.Ubar, self.B))
        if not np.isfinite(Ubar + B).all() or not (keep := independent_columns(Ubar)).any():
            return 0.0, self._v_star
        k, block = int(keep.sum()), np.ix_(keep, keep)
        r = (1 + 1 / self.m) * float(np.trace(solve_positive(Ubar[block], B[block]))) / k
        t = k * (self.m - 1)
        if k > 1 and t > 4 and self._v_star > 4 * (1 + r * t / (t - 2)):
            return r, self._reiter(r * t / (t - 2), t)
        inverse_df = (r / (1 + r)) ** 2 / (t * (1 + 1 / k) / 2)  # Li, Raghunathan and Rubin's; for k = 1, Rubin's
        return r, float(self._with_complete_data(np.array(inverse_df), np.array(r)))

    def _reiter(self, a: float, t: int) -> float:
        c1, c2 = self._v_star - 2 * (1 + a), self._v_star - 4 * (1 + a)
        terms = [c1 / ((1 + a) ** 2 * c2), 8 * c1 / ((1 + a) * c2**2), 4 / ((1 + a) * c2)]
        terms += [4 / (c2 * c1), 16 * c1 / c2**3, 8 / c2**2]
        return 4 + 1 / (1 / c2 + a**2 * sum(terms) / (t - 4))

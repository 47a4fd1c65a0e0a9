"""The efficient score, and the one test of it that stands behind every ``test_ph``.

A model has the parameters ``b``, and a larger one has further parameters ``c``, which are tested at zero. With ``U``
the larger model's score, ``u`` a row's part of it, ``I`` its information, and ``C`` the covariance of ``b``::

    score     = U_c  - I_cb C U_b
    variance  = I_cc - I_cb C I_cb'        under the model
    influence = u_c  - I_cb C u_b

The statistic is ``score' V^-1 score``, where ``V`` is that variance or the sandwich of that influence [1]_. The units'
scores are not centred, as their mean is zero under the hypothesis.

Where ``c`` has a penalty ``P``, it is ``score' (V + d P)^-1 score``, on the effective degrees of freedom [2]_. ``d`` is
the mean design effect of the penalised columns, so that the penalty keeps its weight beside a robust ``V``.

References
----------
.. [1] Boos, D. D. (1992). On generalized score tests. The American Statistician, 46, 327-333.
.. [2] Gray, R. J. (1994). Spline-based tests in survival analysis. Biometrics, 50, 640-652.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from survformula._typing import Array
from survformula.numerics.linalg import independent_columns, invert_positive, quadratic_form

_LEAST_SHARE = 1e-9  # of a column's information, that must be left once the other parameters are estimated


@dataclass(frozen=True)
class EfficientScore:
    """``gross`` is the information before any cancellation, against which rounding error in the variance is judged.

    With a ``penalty``, ``df`` has each column's share of the effective degrees of freedom.
    """

    score: Array
    variance: Array
    gross: Array
    influence: Callable[[], Array]
    penalty: Array | None = None
    df: Array | None = None

    @classmethod
    def of(
        cls, U_c: Array, U_b: Array, I_cc: Array, I_cb: Array, C: Array, by_row: Callable[[], tuple[Array, Array]]
    ) -> "EfficientScore":
        """Apply the module's formulas. ``by_row`` gives ``u_c`` and ``u_b``."""
        projection = I_cb @ C

        def influence() -> Array:
            u_c, u_b = by_row()
            return u_c - u_b @ projection.T

        variance = I_cc - projection @ I_cb.T
        return cls(U_c - projection @ U_b, (variance + variance.T) / 2, I_cc, influence)

    def combined(self, T: Array) -> "EfficientScore":
        """Return the combinations that the rows of ``T`` make of a score without a penalty."""
        return EfficientScore(
            T @ self.score, T @ self.variance @ T.T, T @ self.gross @ T.T, lambda: self.influence() @ T.T
        )

    def with_rows_summed(self, summed: Callable[[Array], Array]) -> "EfficientScore":
        """Return the same score, with the influence of copies of the rows added up for each row."""
        return replace(self, influence=lambda: summed(self.influence()))

    def needing(self, least_information: Array) -> "EfficientScore":
        """Return the same score, in which a column that has less information than this is not `testable`."""
        return replace(self, gross=np.diag(np.maximum(np.diag(self.gross), least_information / _LEAST_SHARE)))

    def with_penalty(self, P: Array) -> "EfficientScore":
        """Return the score of penalised parameters, which have ``df = trace((variance + P)^-1 variance)``."""
        penalised = replace(self, penalty=P)
        is_testable = np.isin(np.arange(len(P)), penalised.testable(range(len(P))))
        return replace(penalised, df=np.sum(invert_positive(self.variance + P, is_testable) * self.variance, axis=1))

    def testable(self, columns: Sequence[int]) -> Array:
        """Return the columns about which the data say anything, once ``b`` and the other columns are estimated."""
        at, own = np.array(columns, dtype=int), np.ix_(columns, columns)
        information = self.variance[own] if self.penalty is None else (self.variance + self.penalty)[own]
        return at[independent_columns(information, np.diag(self.gross)[at], _LEAST_SHARE)] if len(at) else at

    def test(self, columns: Sequence[int], V: Array) -> tuple[float, float]:
        """Return the statistic of the `testable` ones among some columns, and its degrees of freedom."""
        if not len(at := self.testable(columns)):
            return np.nan, 0
        if self.penalty is None or self.df is None:
            return quadratic_form(self.score[at], V[np.ix_(at, at)])
        statistic, rank = quadratic_form(self.score[at], (V + self._design_effect(V) * self.penalty)[np.ix_(at, at)])
        return statistic if rank == len(at) else np.nan, float(self.df[at].sum())

    def _design_effect(self, V: Array) -> float:
        assert self.penalty is not None
        A = invert_positive(self.variance + self.penalty, np.diag(self.penalty) > 0)
        return float(np.sum(A * V) / np.sum(A * self.variance)) if A.any() else 1.0

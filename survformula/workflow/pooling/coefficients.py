"""Pooled parameters, each with degrees of freedom of its own."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import special

from survformula._typing import Array
from survformula.inference.covariance import Covariance
from survformula.inference.hypotheses import critical_value
from survformula.inference.imputation import Imputations
from survformula.numerics.newton import Estimate
from survformula.regression.testing.coefficients import Coefficients


@dataclass(frozen=True, eq=False)
class PooledCoefficients(Coefficients):
    """The ``covariance`` is the total one, and its ``df`` those of complete data."""

    imputations: Imputations

    @classmethod
    def pooled(cls, fits: list[Coefficients], complete_df: int) -> "PooledCoefficients":
        """Average the fits. What is not finite in one of them has no pooled estimate."""
        Q = np.array([fit.estimate.params for fit in fits])
        imputations = Imputations.of(Q, np.array([fit.covariance.matrix for fit in fits]), complete_df)
        directions = np.array([np.where(fit.at_boundary, -1, fit.estimate.infinite) for fit in fits], dtype=float)
        infinite = np.where(np.all(directions == directions[0], axis=0), directions[0], np.nan)
        estimable = np.all([fit.estimate.estimable for fit in fits], axis=0) & ~np.isnan(infinite)
        estimate = Estimate(Q.mean(axis=0), imputations.T, np.nan, estimable, np.nan_to_num(infinite))
        description = f"{fits[0].covariance.description}, pooled over {len(fits)} imputations"
        untestable = np.any([fit.is_withheld for fit in fits], axis=0)
        own = {
            "estimate": estimate,
            "covariance": Covariance(
                fits[0].covariance.kind, imputations.T, description, df=complete_df, untestable=untestable
            ),
            "at_boundary": np.all([fit.at_boundary for fit in fits], axis=0),
        }
        return cls(
            **{each.name: getattr(fits[0], each.name) for each in fields(Coefficients)} | own, imputations=imputations
        )

    @property
    def pvalues(self) -> Array:
        """From Student's t."""
        return 2 * special.stdtr(self.imputations.df, -np.abs(self.z))

    def wald_limits(self, alpha: float) -> Array:
        """Return ``estimate -+ t se``."""
        critical_value(alpha)
        margin = -special.stdtrit(self.imputations.df, alpha / 2) * self._wald_errors
        return self.values[:, None] + np.outer(margin, [-1, 1])

    def for_test_of(self, rows: Array) -> Coefficients:
        """Return them with the covariance ``(1 + r) Ubar``, whose F statistic is ``D1``."""
        r, df = self.imputations.of_combinations(rows)
        return replace(self, covariance=replace(self.covariance, matrix=(1 + r) * self.imputations.Ubar, df=df))

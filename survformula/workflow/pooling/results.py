"""``sf.pool``, and its results."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
from scipy import special

from survformula._errors import UndefinedError, warn
from survformula._typing import Array, Option, UserObject
from survformula.inference.covariance import Covariance
from survformula.inference.hypotheses import critical_value
from survformula.inference.imputation import Imputations
from survformula.numerics.newton import Estimate
from survformula.regression.conventions import undefined
from survformula.regression.estimates import Estimates, Parts, parts_of
from survformula.regression.fitting.fit import LikelihoodFit
from survformula.regression.results import Results, with_terms
from survformula.regression.tables import summary
from survformula.regression.tables.publication import Counter, LineCounts, Presented
from survformula.regression.testing.coefficients import Coefficients
from survformula.reporting.blocks import Block, facts_block
from survformula.reporting.cells import fixed, number
from survformula.reporting.summaries import Summary

from .checks import check_fits


def pool(results: Iterable[UserObject], *, df_complete: int | None = None) -> "PooledResults":
    """Combine fits to imputed tables by Rubin's rules.

    Parameters
    ----------
    results : list of fits
        One model, fitted to each table. Fits with different terms, levels or knots are refused.
    df_complete : int, optional
        The degrees of freedom that complete data would have. By default those of a survey's design, or the clusters
        less 1; or else the events (with a Cox baseline) or the rows, less the parameters.

    Returns
    -------
    PooledResults

    References
    ----------
    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation. Biometrika, 86,
    948-955.

    Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> known = lung["wt.loss"].dropna()
    >>> draws = [known.sample(len(lung), replace=True, random_state=k, ignore_index=True) for k in range(5)]
    >>> tables = [lung.fillna({"wt.loss": draw}) for draw in draws]  # a real imputation would use a model
    >>> fits = [sf.CoxPH("Surv(time, status == 2) ~ C(sex) + wt.loss", table).fit() for table in tables]
    >>> sf.pool(fits).hazard_ratios().round(2)
                 hazard_ratio  lower  upper  pvalue
    C(sex)[T.2]          0.59   0.42   0.82    0.00
    wt.loss              1.00   0.99   1.01    0.99
    """
    fits = list(results) if isinstance(results, Iterable) else [results]
    notes = check_fits(fits)
    if df_complete is not None and not 0 < df_complete < np.inf:
        raise ValueError(f"df_complete={df_complete!r} must be a positive number.")
    return PooledResults(fits, df_complete, notes)


def _complete_df(results: Results) -> int:
    fit, coefficients, *_ = parts_of(results)
    facts, n_clusters = fit.spec.inputs.facts, coefficients.covariance.n_clusters
    if facts.design is not None:
        return facts.design.df
    size = fit.bic_size if isinstance(fit, LikelihoodFit) else facts.nobs
    return max(n_clusters - 1 if n_clusters else size - int(fit.estimate.estimable.sum()), 1)


def _not_pooled(name: str, instead: str = "Use that of each fit.") -> property:
    return undefined(name, f"for pooled fits. {instead}")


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
        """The two-sided p-values, from Student's t."""
        return 2 * special.stdtr(self.imputations.df, -np.abs(self.z))

    def wald_limits(self, alpha: float) -> Array:
        """Return ``estimate -+ t se``."""
        critical_value(alpha)
        margin = -special.stdtrit(self.imputations.df, alpha / 2) * self._wald_errors
        return self.values[:, None] + np.outer(margin, [-1, 1])

    def for_test_of(self, rows: Array) -> Coefficients:
        """Return the coefficients with the covariance ``(1 + r) Ubar``, whose F statistic is ``D1``."""
        r, df = self.imputations.of_combinations(rows)
        return replace(self, covariance=replace(self.covariance, matrix=(1 + r) * self.imputations.Ubar, df=df))


class PooledResults(Estimates):
    """Estimates over several imputed tables.

    Limits and tests of one coefficient use t on Barnard and Rubin's degrees of freedom. Joint tests are Li, Raghunathan
    and Rubin's F, on Reiter's.

    Attributes
    ----------
    nobs, n_events : int
        The rows and the events, averaged over the tables.
    n_imputations : int
        The number of fits.
    """

    _coefficients: PooledCoefficients

    llf, aic, bic = (_not_pooled(name, "Compare models by wald_test().") for name in ("llf", "aic", "bic"))
    predict, predict_survival, adjusted_curves = map(_not_pooled, ("predict", "predict_survival", "adjusted_curves"))
    residuals, test_ph, summary2 = map(_not_pooled, ("residuals", "test_ph", "summary2"))
    model, save, remove_data = map(_not_pooled, ("model", "save", "remove_data"))

    def __init__(self, fits: list[Results], df_complete: int | None, notes: list[str]) -> None:
        complete_df = df_complete or min(map(_complete_df, fits))
        super().__init__(PooledCoefficients.pooled([parts_of(each).coefficients for each in fits], complete_df))
        self._fits, self._df_complete = fits, df_complete
        self.n_imputations = len(fits)
        self.nobs, self.n_events = (
            round(np.mean([getattr(each, name) for each in fits])) for name in ("nobs", "n_events")
        )
        self.converged, self.cov_type = all(each.converged for each in fits), fits[0].cov_type
        self._notes = notes + self._notes_on_estimates()

    def __repr__(self) -> str:
        return f"<PooledResults of {self.n_imputations} fits of {self._fits[0].model!r}>"

    def _notes_on_estimates(self) -> list[str]:
        is_lost = self.params.isna() & pd.concat([each.params for each in self._fits], axis=1).notna().any(axis=1)
        notes = []
        if is_lost.any():
            lost = ", ".join(self.params.index[is_lost])
            notes.append(warn(f"Infinite or not estimable in some of the fits, and so NaN: {lost}."))
        if parts_of(self._fits[0]).fit.spec.inputs.encoding.names_of("frailty"):
            notes.append("Ratios compare subjects of equal frailty. The variance is not in this table; see each fit.")
        return notes

    def _with_t(self, use_t: bool | None) -> PooledCoefficients:
        if use_t is False:
            raise UndefinedError("Pooled fits have t and F tests alone.")
        return self._coefficients

    @property
    def df(self) -> pd.Series:
        """Each coefficient's degrees of freedom."""
        return self._labelled(self._coefficients.imputations.df).where(self.tvalues.notna())

    @property
    def fraction_missing(self) -> pd.Series:
        """The share of the information on each coefficient that is missing."""
        return self._labelled(self._coefficients.imputations.fraction_missing).where(self.tvalues.notna())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of coefficients as numbers.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            As for any fit, and then ``df`` and ``fraction_missing``.
        """
        return super().summary_frame(alpha).assign(df=self.df, fraction_missing=self.fraction_missing)

    def summary(self, alpha: float = 0.05, title: str | None = None) -> Summary:
        """Return the pooled coefficients, and what the gaps cost each of them.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.
        title : str, optional
            Replaces the model's name.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        own = self._coefficients
        sizes = {
            "Imputations": self.n_imputations,
            "Rows": self.nobs,
            "Events": self.n_events,
            "Complete-data df": own.imputations.v,
        }
        facts = [
            *((name, str(fixed(size))) for name, size in sizes.items()),
            ("Covariance", self.cov_type.replace("nonrobust", "model-based")),
        ]
        costs = [[name, fixed(self.df[name], 1), number(self.fraction_missing[name], 3)] for name in own.names]
        tested = own.for_test_of(np.eye(len(own.names))[own.is_covariate & own.estimate.estimable])
        blocks = [
            facts_block(facts),
            summary.coefficient_block(own, alpha, with_ratios=True),
            Block(costs, "lrr", ["", "df", "fraction of information missing"]),
            summary.tests_block([summary.global_wald_test(tested)]),
        ]
        return Summary(title or self._title(), blocks, self._notes, self._fits[0].model.formula)

    # The hooks of the tables

    def _title(self) -> str:
        return f"{parts_of(self._fits[0]).title}, pooled"

    def _presented(self, alpha: float, method: str, labels: Option) -> Presented:
        facts = (
            f"{self.nobs:,} rows and {self.n_events:,} events. Covariance: {self._coefficients.covariance.description}."
        )
        return replace(self._estimates_shown(alpha, method, labels), notes=[facts, *self._notes])

    def _parts(self) -> Parts:
        return parts_of(self._fits[0])._replace(
            coefficients=self._coefficients,
            title=self._title(),
            estimates_shown=self._estimates_shown,
            presented=self._presented,
        )

    def _with_terms(self, terms: list[tuple[str, ...]]) -> "PooledResults":
        return PooledResults([with_terms(each, terms) for each in self._fits], self._df_complete, [])

    def _line_counts(self) -> tuple[str, Counter]:
        """The counts are means over the tables."""
        counters = [LineCounts(parts_of(each).fit.spec) for each in self._fits]
        return "Rows", lambda term, line: tuple(np.mean([each(term, line) for each in counters], axis=0))

"""The members of a fit that need its estimates and their covariance alone. Pooled fits have these too."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from survformula._errors import UndefinedError, choose
from survformula._typing import Array, Constraints, Level, Names, Numbers, Option
from survformula.formula.labels import Labels
from survformula.inference.hypotheses import critical_value
from survformula.inference.uncertainty import Inference
from survformula.reporting.estimates import Column
from survformula.reporting.render import FramedReport

from .fitting.fit import HAZARD_RATIO, Fit, Ratio
from .tables import publication
from .tables.publication import Counter, Presented
from .testing import wald
from .testing.coefficients import Coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Parts(NamedTuple):
    """What is behind some results. Pooled results have the ``fit`` and the ``inference`` of their first imputation."""

    fit: Fit
    coefficients: Coefficients
    inference: Inference
    title: str
    estimates_shown: Callable[[float, str, Option], Presented]
    presented: Callable[[float, str, Option], Presented]
    fingerprint: Callable[[], str]  # of the rows, in a fit that has a likelihood


class Estimates(LikelihoodModelResults):
    """statsmodels' ``LikelihoodModelResults``, with pandas labels, on which statsmodels' own methods would break."""

    converged: bool
    nobs: int
    n_events: int

    def __init__(self, coefficients: Coefficients) -> None:
        self._coefficients = coefficients
        # What statsmodels' own members look for.
        self._cache: dict[str, object] = {}
        self.scale = 1.0
        self.k_constant = 0

    @property
    def _results(self) -> Self:
        """What statsmodels' MICE takes for the results inside a wrapper."""
        return self

    def initialize(self, model: Option, params: Numbers, **kwargs: Option) -> NoReturn:
        """Not defined: a fit cannot be given other estimates."""
        raise UndefinedError("A fit cannot be given other estimates. Use model.fit(start_params=params, maxiter=0).")

    @property
    def use_t(self) -> bool:
        """Whether limits and Wald tests use t and F, and not z and chi-square. It can be set.

        Their degrees of freedom are the clusters less 1, or without clusters ``df_resid``, as in statsmodels.
        """
        return self._coefficients.df is not None

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._coefficients = self._with_t(bool(value))

    def _small_sample_df(self) -> int:
        """Return the degrees of freedom of `use_t`."""
        raise NotImplementedError

    def _with_t(self, use_t: bool | None) -> Coefficients:
        """Return the coefficients with t tests or with z tests; for None, as they are."""
        own = self._coefficients
        if use_t is None or use_t == self.use_t:
            return own
        return replace(own, covariance=replace(own.covariance, df=self._small_sample_df() if use_t else None))

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, self._coefficients.names)

    @property
    def params(self) -> pd.Series:
        """The estimates; NaN for a collinear column. The log of a variance that is zero is minus infinity."""
        return self._labelled(self._coefficients.values)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, of the fit's `cov_type`."""
        return self._labelled(self._coefficients.errors)

    @property
    def tvalues(self) -> pd.Series:
        """The Wald statistics; NaN for an infinite estimate."""
        return self._labelled(self._coefficients.z)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the Wald tests."""
        return self._labelled(self._coefficients.pvalues)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The inverse information, whatever `cov_type` is."""
        return self._coefficients.labelled_matrix(self._coefficients.estimate.covariance)

    def cov_params(
        self,
        r_matrix: Numbers = None,
        column: Names = None,
        scale: float | None = None,
        cov_p: Numbers = None,
        other: Numbers = None,
    ) -> pd.DataFrame | Array:
        """Return the covariance of the estimates.

        Parameters
        ----------
        r_matrix : array, optional
            Return the covariance of ``r_matrix @ params``.
        column : name, position or list of them, optional
            Return the covariance of these parameters.
        scale : float, optional
            Multiplies the covariance.
        cov_p : array, optional
            A covariance to use in place of the fit's.
        other : array, optional
            Return the covariance of ``r_matrix @ params`` with ``other @ params``.

        Returns
        -------
        pandas.DataFrame, or an array for ``r_matrix``
        """
        if (r_matrix is None and other is not None) or (r_matrix is not None and column is not None):
            raise ValueError("Give column=, or r_matrix= with or without other=.")
        matrix = self._coefficients.covariance.matrix if cov_p is None else np.asarray(cov_p, dtype=float)
        matrix = matrix if scale is None else scale * matrix
        if r_matrix is not None:
            left, right = np.atleast_2d(r_matrix), np.atleast_2d(r_matrix if other is None else other)
            return self._coefficients.combination(np.vstack([left, right]), matrix)[1][: len(left), len(left) :]
        frame = self._coefficients.labelled_matrix(matrix)
        if column is None:
            return frame
        return (frame.iloc if np.asarray(column).dtype.kind == "i" else frame.loc)[column, column]

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return confidence limits for the parameters.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.
        method : {"wald", "percentile", "bca", "profile"}
            ``"percentile"`` and ``"bca"`` follow a bootstrap. Cox fits take ``"profile"``, the likelihood-ratio limits.

        Returns
        -------
        pandas.DataFrame
            The lower limits in column 0 and the upper ones in column 1, as in statsmodels.
        """
        return pd.DataFrame(self._limits(alpha, method), self._coefficients.names)

    def _limits(self, alpha: float, method: str) -> Array:
        critical_value(alpha)
        methods = self._interval_methods()
        return methods[choose("method", method, methods)](alpha)

    def _interval_methods(self) -> dict[str, Callable[[float], Array]]:
        """Return each kind of confidence limit, as a function of alpha."""
        own = self._coefficients
        return {"wald": own.wald_limits, "percentile": own.percentile_limits, "bca": own.bca_limits}

    def _pvalue_methods(self) -> dict[str, Callable[[], Array]]:
        """Return the p-values that go with each kind of limit: below alpha just when the limits exclude zero."""
        own = self._coefficients
        return {"wald": lambda: own.pvalues, "percentile": own.percentile_pvalues, "bca": own.bca_pvalues}

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of coefficients as numbers.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            Columns ``coef``, ``se``, ``z``, ``pvalue``, ``lower`` and ``upper``; then, where the model has
            ratios, the ratio and its limits; and with a survey design, the design effect ``deff``.
        """
        return self._coefficients.table(alpha)

    def t_test(self, r_matrix: Constraints, cov_p: Numbers = None, use_t: bool | None = None) -> ContrastResults:
        """Test linear combinations of the parameters one at a time.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Constraints such as ``"a = b, c = 0"``, a matrix ``R``, or ``(R, q)`` for ``R b = q``.
        cov_p : array, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Use t, and not z. By default, as the fit does.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald.one_by_one(self._with_t(use_t), r_matrix, cov_p)

    def wald_test(
        self,
        r_matrix: Constraints,
        cov_p: Numbers = None,
        use_f: bool | None = None,
        scalar: bool = True,
        *,
        invcov: Numbers = None,
        df_constraints: int | None = None,
    ) -> ContrastResults:
        """Test linear constraints jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.
        use_f : bool, optional
            Use F, and not chi-square. By default, if the fit has `use_t`.
        scalar : bool
            Accepted as in statsmodels. The statistic is always a scalar.
        invcov : array, optional
            The inverse covariance of the constraints, in place of that which follows from the fit.
        df_constraints : int, optional
            The degrees of freedom, in place of the rank of that covariance.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic``, ``df`` and ``pvalue``.
        """
        return wald.jointly(self._with_t(use_f), r_matrix, cov_p, invcov, df_constraints)

    def f_test(self, r_matrix: Constraints, cov_p: Numbers = None, invcov: Numbers = None) -> ContrastResults:
        """Test linear constraints jointly by F: `wald_test` with ``use_f=True``."""
        return self.wald_test(r_matrix, cov_p, use_f=True, invcov=invcov)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Constraints]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test all the columns of each term jointly.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one column.
        extra_constraints : list of (name, constraint), optional
            More rows for the table.
        combine_terms : list of str, optional
            For each, test together all terms whose names contain it.
        scalar : bool
            Accepted as in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each term.
        """
        return wald.by_term(self._coefficients, skip_single, extra_constraints or (), combine_terms or ())

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels, with p-values corrected for their number.

        Parameters
        ----------
        term_name : str
            The factor, as in the formula.
        method : str or list of str
            Corrections, as in ``statsmodels.stats.multitest.multipletests``.
        alpha : float
            The significance level.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has a row for each pair.
        """
        corrections = [method] if isinstance(method, str) else method
        return wald.pairwise(self._coefficients, term_name, corrections, alpha, factor_labels)

    def _own_ratio(self) -> Ratio:
        """Return what the coefficients are the logs of, and refuse a model without ratios."""
        return self._coefficients.require_ratio((self._coefficients.ratio or HAZARD_RATIO).name)

    def _ratios(self, name: str, alpha: float, method: str) -> pd.DataFrame:
        """Return the table of `hazard_ratios`, or of another kind of ratio."""
        own = self._coefficients
        own.require_ratio(name)
        lower, upper = self._limits(alpha, method).T
        with np.errstate(over="ignore"):
            table = np.exp(pd.DataFrame({name: own.values, "lower": lower, "upper": upper}, own.names))
        return table.assign(pvalue=self._pvalue_methods()[method]())[own.has_ratio]

    def hazard_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return the hazard ratios.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.

        Returns
        -------
        pandas.DataFrame
            Columns ``hazard_ratio``, ``lower``, ``upper`` and ``pvalue``, which is by the method of the limits.
            Where no replicate reaches zero, that of the bootstrap is a bound, which a printed table shows with ``<``.
        """
        return self._ratios("hazard_ratio", alpha, method)

    def contrast(self, term: str, level: Level, reference: Level, alpha: float = 0.05) -> pd.Series:
        """Compare any two levels of a factor.

        Parameters
        ----------
        term : str
            The factor, as in the formula.
        level, reference
            The levels; the ratio is of the one to the other.
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.Series
            ``coef``, ``se``, ``z`` and ``pvalue``; the ratio, if the model has one; and ``lower`` and ``upper``.
        """
        return wald.contrast(self._coefficients, term, level, reference, alpha)

    def publication_table(
        self, alpha: float = 0.05, method: str = "wald", *, crude: bool = False, counts: bool = False,
        labels: Mapping[str, str] | None = None, title: str | None = None,
    ) -> FramedReport:  # fmt: skip
        """Return the ratios by variable, with each factor's reference level and its joint Wald test.

        Parameters
        ----------
        alpha, method
            As for ``conf_int``.
        crude : bool
            Add each term's own fit, on the same rows and with the same covariance. It keeps the strata, clusters,
            offset and frailty, and an interaction keeps what it contains. Terms of one column, as in ``x + I(x^2)``,
            stay together.
        counts : bool
            Add the rows and the events of each level, without sampling weights.
        labels : dict, optional
            The text to show for each column, over that which the model has.
        title : str, optional
            Replaces the model's name.

        Returns
        -------
        FramedReport
            It prints as text, and has ``to_docx()``, ``to_excel()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.
            ``to_frame()`` has the numbers, under the formula's own names; the crude ones begin with ``crude_``.
        """
        presented = self._presented(alpha, method, labels)
        noun, counter = self._line_counts() if counts else (None, None)
        adjusted, notes = presented.column(counter), presented.notes_in_words()
        unadjusted = None
        if crude:
            fit_of = partial(self._crude_estimates, alpha, method, presented.coefficients.labels.texts)
            note = self._crude_note(presented.coefficients.labels)
            unadjusted = publication.crude_column(presented, self._parts().fit.spec, fit_of, note, notes)
        return publication.table(title or self._title(), adjusted, unadjusted, noun, alpha, notes)

    def plot_forest(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        ax: "Axes | None" = None,
        *,
        labels: Mapping[str, str] | None = None,
    ) -> "Axes":
        """Plot the ratios with their limits, grouped by variable, with the reference levels.

        Parameters
        ----------
        alpha, method
            As for ``conf_int``.
        ax : matplotlib Axes, optional
            Where to draw.
        labels : dict, optional
            The text to show for each column, over that which the model has.

        Returns
        -------
        matplotlib Axes
        """
        from survformula.reporting.plots.forest import forest

        self._own_ratio()
        return forest(self._estimates_shown(alpha, method, labels).column(), alpha, ax)

    # What a table asks of one fit, or of pooled fits

    def _parts(self) -> Parts:
        raise NotImplementedError

    def _title(self) -> str:
        """Return the name of the model."""
        raise NotImplementedError

    def _with_terms(self, terms: list[tuple[str, ...]]) -> "Estimates":
        """Fit other terms to the same rows, with the same kind of covariance."""
        raise NotImplementedError

    def _crude_note(self, labels: Labels) -> str:
        """Say what the crude fits are."""
        return "Crude estimates are from a fit of each variable alone, on the same rows."

    def _line_counts(self) -> tuple[str, Counter]:
        """Return the word for the rows, and the function that counts those behind a line."""
        raise NotImplementedError

    def _estimates_shown(self, alpha: float, method: str, labels: Option) -> Presented:
        """Return the estimates, with limits and p-values by one method."""
        limits = self._limits(alpha, method)
        own, pvalues = self._coefficients.with_labels(labels), self._pvalue_methods()[method]()
        is_bound = own.replicates(method).exclude_zero() if method in ("percentile", "bca") else None
        return Presented(own, limits, pvalues, alpha, is_bound=is_bound)

    def _presented(self, alpha: float, method: str, labels: Option) -> Presented:
        """Return `_estimates_shown` with a table's notes, and any variances of frailties."""
        raise NotImplementedError

    def _crude_estimates(
        self, alpha: float, method: str, labels: Option, terms: list[tuple[str, ...]]
    ) -> Column | None:
        """Return the estimates of a fit of some terms alone, or None if that fit does not converge."""
        fit = self._with_terms(terms)
        return parts_of(fit).estimates_shown(alpha, method, labels).column() if fit.converged else None


def parts_of(results: Estimates) -> Parts:
    """Return what is behind some results. A public member would be a promise to users, so the package comes in here."""
    return results._parts()  # noqa: SLF001

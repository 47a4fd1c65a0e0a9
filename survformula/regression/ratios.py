"""Results as a paper reports them: ratios, the table by variable, and the forest plot. Pooled fits have these too."""

from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survformula._errors import quietly, warn
from survformula._typing import Level, Option
from survformula.formula.design.layout import Term
from survformula.formula.labels import Labels
from survformula.reporting.estimates import Column
from survformula.reporting.render import FramedReport

from .estimates import Estimates
from .fitting.fit import HAZARD_RATIO, Ratio
from .tables import publication
from .tables.publication import Counter, Presented
from .testing import wald as contrasts
from .testing.coefficients import Coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Ratios(Estimates):
    """Estimates that can be tabulated."""

    converged: bool
    nobs: int
    n_events: int

    def _title(self) -> str:
        """Return the name of the model."""
        raise NotImplementedError

    def _own_terms(self, term: Term) -> list[tuple[str, ...]]:
        """Return the terms of a term's crude fit."""
        raise NotImplementedError

    def _with_terms(self, terms: list[tuple[str, ...]]) -> "Ratios":
        """Fit other terms to the same rows, with the same kind of covariance."""
        raise NotImplementedError

    def _crude_note(self, labels: Labels) -> str:
        """Say what the crude fits are."""
        return "Crude estimates are from a fit of each variable alone, on the same rows."

    def _line_counts(self) -> tuple[str, Counter]:
        """Return the word for the rows, and what counts them."""
        raise NotImplementedError

    def _presented(self, alpha: float, method: str, labels: Option) -> Presented:
        """Return what a table shows."""
        limits = self._limits(alpha, method)
        own, pvalues = self._coefficients.with_labels(labels), self._pvalue_methods()[method]()
        is_bound = own.replicates(method).exclude_zero() if method in ("percentile", "bca") else None
        return Presented(own, limits, pvalues, alpha, is_bound=is_bound)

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
        return contrasts.contrast(self._coefficients, term, level, reference, alpha)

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
            unadjusted = self._crude_column(presented, alpha, method, notes)
        return publication.table(title or self._title(), adjusted, unadjusted, noun, alpha, notes)

    def _crude_column(self, presented: Presented, alpha: float, method: str, notes: list[str]) -> Column:
        """Fit each term on its own, and add to the ``notes`` how to read that."""
        terms = {term.name: tuple(self._own_terms(term)) for term in presented.terms}
        labels = presented.coefficients.labels.texts

        @cache
        def column_of(own: tuple[tuple[str, ...], ...]) -> Column | None:
            with quietly():  # the whole fit has said what is wrong with the data
                fit = self._with_terms(list(own))
                return Ratios._presented(fit, alpha, method, labels).column() if fit.converged else None

        column = publication.crude_column(presented.column(), lambda name: column_of(terms[name]))
        notes.insert(1, self._crude_note(presented.coefficients.labels))
        if any(len(each) > 1 for own in terms.values() for each in own):
            notes.insert(
                2, "An adjusted effect of a variable in an interaction is that at the others' reference, or 0."
            )
        if failed := [name for name, own in terms.items() if column_of(own) is None]:
            notes.append(warn(f"The crude fit of {', '.join(failed)} did not converge, and is left blank."))
        return column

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
        return forest(Ratios._presented(self, alpha, method, labels).column(), alpha, ax)


def presented_by(results: Ratios, alpha: float, method: str, labels: Option) -> Presented:
    """Return what a table of several fits shows of one."""
    return results._presented(alpha, method, labels)  # noqa: SLF001


def coefficients_of(results: Ratios) -> Coefficients:
    """Return the parameters behind some results."""
    return results._coefficients  # noqa: SLF001


def title_of(results: Ratios) -> str:
    """Return the name of the model."""
    return results._title()  # noqa: SLF001

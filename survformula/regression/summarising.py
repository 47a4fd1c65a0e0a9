"""The summary of a regression fit, and the hooks by which a family adds to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from survformula._errors import DataError
from survformula.inference.hypotheses import ChiSquareTest
from survformula.reporting.blocks import Block, facts_block
from survformula.reporting.summaries import Summary, Summary2

from .checking import Checking
from .tables import summary
from .tables.summary import Fact


@dataclass(frozen=True)
class Selection:
    """How the terms of a fit were chosen, and what that means for reading it."""

    steps: pd.DataFrame
    notes: list[str]


class Summarising(Checking):
    """A fit with its summary."""

    nobs: int
    n_events: int
    df_model: float
    _model_name: ClassVar[str]
    _not_in_replicates: ClassVar[str | None] = None  # what a resampled fit takes from the influence instead
    _selection: Selection | None

    def summary(
        self, alpha: float = 0.05, title: str | None = None, *, yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> Summary:  # fmt: skip
        """Return the table to publish.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.
        title : str, optional
            Replaces the model's name.
        yname : str, optional
            Replaces the response in the formula that is printed.
        xname : list of str, optional
            A name for each parameter.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        tables = self._tables(alpha)
        if xname is not None:
            names = dict(zip(self._coefficients.names, self._coefficients.renamed(xname).names, strict=True))
            tables = [summary.relabelled(table, names) for table in tables]
        blocks = [facts_block(self._facts()), *tables, summary.tests_block(self._global_tests())]
        return Summary(
            title or self._title(),
            blocks,
            self._notes() + self._notes_on_tests(),
            summary.formula_line(self._inputs, yname),
        )

    def summary2(
        self, alpha: float = 0.05, title: str | None = None, *, yname: str | None = None,
        xname: Sequence[str] | None = None, float_format: str | None = None,
    ) -> Summary2:  # fmt: skip
        """Return the summary with limits on the scale of the coefficients.

        Parameters
        ----------
        alpha, title, yname, xname
            As for `summary`.
        float_format : str, optional
            For the coefficients' table, such as ``"%.2f"``.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            Its ``tables`` are data frames.
        """
        coefficients = self._coefficients if xname is None else self._coefficients.renamed(xname)
        report = Summary2(title or self._title(), self._notes(), summary.formula_line(self._inputs, yname))
        facts = facts_block(self._facts())
        report.add_printed(pd.DataFrame(facts.rows), facts)
        table = summary.statsmodels_table(coefficients, alpha)
        if float_format is None:
            report.add_printed(table, summary.coefficient_block(coefficients, alpha, with_ratios=False))
        else:
            report.add_df(table, float_format=float_format)
        return report

    def _title(self) -> str:
        return self._model_name

    def _size_facts(self) -> list[Fact]:
        return [("Rows (start-stop)" if self._inputs.facts.start_stop else "Subjects", f"{self.nobs:,}")]

    def _facts(self) -> list[Fact]:
        of_sample = summary.sample_facts(self._inputs, self.df_model, self._covariance.n_clusters)
        return [*self._size_facts(), *of_sample, ("Covariance", self._covariance.description)]

    def _concordance_fact(self) -> Fact:
        try:
            estimate, se = self.concordance()
        except DataError:  # a fit of partitions never had the rows together
            estimate = se = np.nan
        return "Concordance", "." if np.isnan(estimate) else f"{estimate:.3f} (se {se:.3f})"

    def _tables(self, alpha: float) -> list[Block]:
        own = self._coefficients
        return [summary.coefficient_block(own, alpha, with_ratios=True), summary.smooth_block(own)]

    def _global_tests(self) -> list[ChiSquareTest]:
        return [summary.global_wald_test(self._coefficients)]

    def _notes_on_tests(self) -> list[str]:
        return []

    def _notes(self) -> list[str]:
        notes = [*self._inputs.facts.notes, *self._fit.notes, *self._covariance.notes]
        if self._fit.pseudo_likelihood and self._inference.is_model_based:
            notes.append("Model-based errors are not valid for this model. Leave cov_type out.")
        if self._covariance.replicates is not None and self._not_in_replicates:
            notes.append(f"{self._not_in_replicates} use the robust variance, between the same units.")
        notes += summary.penalty_notes(self._fit)
        if self._selection:
            notes += self._selection.notes
        if self.n_events < 10 * self.df_model:
            notes.append(
                f"There are under 10 events for each coefficient, so estimates may be biased and limits unreliable; "
                f"{self.df_model:.0f} coefficients call for {10 * self.df_model:.0f} events."
            )
        return notes

    @property
    def steps(self) -> pd.DataFrame:
        """After `stepwise`, a row for the start and for each move."""
        if self._selection is None:
            raise AttributeError("steps belongs to a fit that stepwise() chose.")
        return self._selection.steps

"""Results of the models of several events."""

from dataclasses import replace

import numpy as np
import pandas as pd

from survformula._errors import UndefinedError
from survformula._typing import Array
from survformula.families.cox.fit import CoxFit
from survformula.families.cox.results import CoxResults
from survformula.inference.hypotheses import TabulatedTest, wald_table
from survformula.numerics.linalg import independent_columns, solve_positive
from survformula.regression.prediction.adjusted.cautions import Cautions
from survformula.regression.tables.summary import Fact
from survformula.regression.testing.wald import equal_effects, finite_estimates
from survformula.storage.records import Record

from . import record
from .specification import EventsSpecification


class MultipleEventResults(CoxResults):
    """A fitted `MarginalWLW`, `AndersenGill` or `ConditionalPWP`, with everything that a Cox fit has."""

    _fit: CoxFit

    @property
    def _spec(self) -> EventsSpecification:
        assert isinstance(self._fit.spec, EventsSpecification)
        return self._fit.spec

    def _family_record(self) -> Record:
        return record.RECORD.write(self._fit)

    def _by_column(self, what: str) -> dict[str, Array]:
        """Return, for each column, the positions of its finite effects on the types of event."""
        term, names = self._spec.types.term, self._coefficients.names
        if self._spec.options.effects != "event_specific" or term is None:
            raise UndefinedError(f"{what} needs MarginalWLW or ConditionalPWP with effects='event_specific'.")
        usable = finite_estimates(self._coefficients, what)
        n_types = len(self._inputs.encoding.design.codings[term].suffixes(reduced=False))
        positions = np.arange(len(usable)).reshape(-1, n_types)
        return {names[at[0]].rsplit(f":{term}", 1)[0]: at[usable[at]] for at in positions}

    def combined(self, alpha: float = 0.05) -> pd.DataFrame:
        """Average each column's event-specific effects with the weights that give the least variance.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            A row for each column: ``estimate``, ``se``, ``z``, ``pvalue``, ``lower``, ``upper`` and ``hazard_ratio``.
        """
        columns = self._by_column("combined()")
        b, V = self._fit.estimate.params, self._covariance.matrix
        estimate, se = np.reshape([_pooled(b[at], V[np.ix_(at, at)]) for at in columns.values()], (-1, 2)).T
        table = wald_table(estimate, se, list(columns), alpha, self._inference.df).rename(columns={"coef": "estimate"})
        return table.assign(hazard_ratio=np.exp(estimate))

    def test_equal_effects(self) -> TabulatedTest:
        """Test that each column has one effect on all types of event, by Wald's test.

        Returns
        -------
        TabulatedTest
            The joint test of all columns, with a row for each in its ``table``.
        """
        return equal_effects(self._coefficients, self._by_column("test_equal_effects()"))

    def _adjustment_cautions(self) -> Cautions:
        mixed = "The curves are averaged over the rows' types of event. For one type, pass its rows alone as data=."
        return replace(super()._adjustment_cautions(), general=mixed if self._spec.types.term else None)

    def _unpenalised_title(self) -> str:
        return self._spec.options.scheme.title

    def _size_facts(self) -> list[Fact]:
        return [("Subjects", f"{self._spec.n_subjects:,}"), ("Rows", f"{self.nobs:,}")]


def _pooled(b: Array, V: Array) -> tuple[float, float]:
    """Return Wei, Lin and Weissfeld's average ``c'b``, with ``c = V^-1 1 / (1' V^-1 1)``, and its standard error."""
    used = independent_columns(V)
    if not used.any():
        return np.nan, np.nan
    weights = solve_positive(V[np.ix_(used, used)], np.ones(used.sum()))
    return weights @ b[used] / weights.sum(), weights.sum() ** -0.5

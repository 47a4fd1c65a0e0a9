"""Results of a Cox model."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import choose
from .._typing import Array
from ..core.risksets import RiskSets
from ..inference.hypotheses import ChiSquareTest, chi_square_test
from .likelihood import LikelihoodResults

TIES = {"efron": "Efron", "breslow": "Breslow"}


class CoxResults(LikelihoodResults):
    """A fitted Cox model. Its log-likelihood is the partial one."""

    _model_name = "Cox proportional hazards regression"

    def score_test(self) -> ChiSquareTest:
        """Return the model-based score test that all coefficients are zero.

        Returns
        -------
        ChiSquareTest
        """
        return chi_square_test("Score (log-rank)", self._estimate.extra["score"], self.df_model)

    def predict(self, newdata: Any = None, which: str = "linear") -> pd.Series:
        """Predict for each row.

        Parameters
        ----------
        newdata : table, optional
            By default, the fitted rows. An incomplete row gives NaN.
        which : {"linear", "risk"}
            ``x'b + offset``, measured from covariates at zero, or its exponential.

        Returns
        -------
        pandas.Series
        """
        choose("which", which, ("linear", "risk"))
        new = self.model._new_rows(newdata)
        linear = new.X @ self._estimate.params + new.offset
        return pd.Series(new.spread(linear if which == "linear" else np.exp(linear)), new.index, name=which)

    @property
    def _bic_size(self) -> int:
        return self.n_events

    def _likelihood_kind(self) -> str:
        return f"a partial likelihood with {TIES[self.model.ties]} ties"

    def _defining_columns(self) -> list[Any]:
        rows = self.model._cox_rows
        at_risk = np.append(rows.risksets.at_risk(rows.count), 0)[
            rows.risksets.exit
        ]  # shows the strata, not their names
        return [*super()._defining_columns(), at_risk]

    def _risk_order(self) -> tuple[RiskSets, Array]:
        rows = self.model._cox_rows
        return rows.risksets, rows.linear(self._estimate.params)

    def _facts(self) -> list[tuple[str, str]]:
        fit = self._likelihood_facts("Log partial likelihood")
        return [*super()._facts(), ("Ties", TIES[self.model.ties]), *fit, self._concordance_fact()]

    def _global_tests(self) -> list[ChiSquareTest]:
        return [*super()._global_tests(), self.score_test()]

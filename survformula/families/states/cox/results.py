"""Results of a multi-state Cox model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survformula._errors import UndefinedError, choose
from survformula._typing import Array, ColumnLike, Level, Numbers, TableLike
from survformula.families.cox.results import CoxResults
from survformula.families.states.moves import counts_table, state_position, transitions_block
from survformula.formula.cuts import read_grid
from survformula.formula.design.encoding import NewData
from survformula.inference.hypotheses import TabulatedTest
from survformula.numerics.coded import dense
from survformula.regression.conventions import undefined
from survformula.regression.prediction.adjusted.means import MeanErrors
from survformula.regression.prediction.rows import Errors
from survformula.regression.prediction.terms import covariate_terms
from survformula.regression.residuals import usual_kinds
from survformula.regression.results import CurveLabels, Predictions
from survformula.regression.testing.wald import equal_effects, finite_estimates
from survformula.reporting.blocks import Block
from survformula.storage.records import Record

from . import predictions, record
from .fit import StatesFit
from .predictions import MeanStates
from .probabilities import StateProbabilities

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

    from survformula.reporting.plots.canvas import Drawn

_BY_TRANSITION = ("martingale", "deviance", "coxsnell", "coxsnell_modified")


class MultiStateResults(CoxResults):
    """A fitted `MultiStateCox`. Its ratios are of the hazard of a move, among those in the state that it leaves.

    ``predict``, and the residuals with one value for each row, have a column for each transition. The terms of
    ``test_ph``, ``wald_test_terms`` and ``anova`` are by transition too.
    """

    _fit: StatesFit
    _model_name = "Multi-state Cox regression"

    predict_survival = undefined("predict_survival()", "with several states. Use predict_states().")
    plot_survival = undefined("plot_survival()", "with several states. Use plot_states().")
    plot_loglog = undefined("plot_loglog()", "with several states. Use plot_schoenfeld().")

    def _family_record(self) -> Record:
        return record.RECORD.write(self._fit)

    @property
    def states(self) -> list[Level]:
        """The initial state, and then the others."""
        return list(self._fit.spec.transitions.states)

    @property
    def transitions(self) -> pd.DataFrame:
        """The number of rows that go from each state to each, or are censored, without sampling weights."""
        return counts_table(self._fit.spec.transitions.counts, self.states)

    def test_equal_effects(self) -> TabulatedTest:
        """Test that each column has one effect on all the transitions, by Wald's test.

        Returns
        -------
        TabulatedTest
            The joint test of all columns that are not ``common=``, with a row for each in its ``table``.
        """
        spec, column = self._fit.spec, self._fit.spec.placement.column
        if not (repeated := np.flatnonzero(np.bincount(column) > 1)).size:
            raise UndefinedError("test_equal_effects() needs two or more transitions, and a term outside common=.")
        usable = finite_estimates(self._coefficients, "test_equal_effects()")
        return equal_effects(
            self._coefficients, {spec.row_design.names[j]: np.flatnonzero(usable & (column == j)) for j in repeated}
        )

    # Prediction

    def _averager(self, initial: Level | None = None) -> MeanStates:
        spec, baseline = self._fit.spec, self._predictor()
        start = spec.transitions.first_shares
        if initial is not None:
            start = np.eye(len(start))[state_position(initial, self.states, "initial")]
        errors = MeanErrors(self._delta_method(), lambda _: np.arange(len(baseline.slots))[None])
        return MeanStates(StateProbabilities(spec, baseline, start), errors, self._default_times(), self.states)

    def predict_states(
        self, newdata: TableLike = None, times: Numbers = None, alpha: float = 0.05, *, initial: Level | None = None,
        conf_type: str = "log-log",
    ) -> "Dataset":  # fmt: skip
        """Predict the probability of being in each state. For competing risks, these are the cumulative incidences.

        Parameters
        ----------
        newdata : table, optional
            By default, the fitted rows. A row's covariates hold for all time, and an incomplete row gives NaN.
        times : array, optional
            By default, the event times.
        alpha : float
            0.05 gives 95% pointwise limits.
        initial : optional
            The state at the start. By default, as in R, the mixture among those at risk of the first move.
        conf_type : {"log-log", "log", "plain", "logit", "arcsin"}
            The scale on which the limits are symmetric.

        Returns
        -------
        xarray.Dataset
            On ``(obs, time, state)``: ``probability``, ``se``, ``lower`` and ``upper``. The errors are by the delta
            method, from those of the coefficients and the baselines.
        """
        new, means, errors = self._fit.spec.rows_of_curves(newdata), self._averager(initial), self._delta_method()
        found = predictions.state_probabilities(means, errors, new, self._times(times), alpha, conf_type)
        return found.assign_attrs(self._attributes)

    def baseline(self, times: Numbers = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return each transition's cumulative hazard, for a subject whose covariates and offset are all zero.

        Parameters
        ----------
        times : array, optional
            By default, each transition's event times.
        alpha : float
            0.05 gives 95% pointwise limits.

        Returns
        -------
        pandas.DataFrame
            ``transition``, ``stratum`` (if there are strata), ``time``, ``cumhaz``, ``se``, ``lower`` and ``upper``.
        """
        grid = None if times is None else read_grid(times)
        return predictions.baseline_hazards(self._averager(), self._delta_method(), grid, alpha)

    def _predictions(self) -> Predictions:
        return {which: each for which, each in super()._predictions().items() if which != "median"}

    def _predicted(self, newdata: TableLike, which: str) -> pd.DataFrame:
        if newdata is None and which == "expected":
            return self._by_transition(self._fit.stacked.expected())
        predictions, names = self._predictions(), self._fit.spec.transitions.names
        new = self._new_rows(newdata, choose("which", which, [*predictions, "terms"]))
        stacked = self._fit.spec.in_every_transition(new)
        with np.errstate(all="ignore"):
            values = stacked.spread(predictions[which](stacked)).reshape(len(names), -1).T
        return pd.DataFrame(values, new.index, pd.Index(names, name="transition"))

    def _errors_of(self, which: str, new: NewData, newdata: TableLike) -> Errors:
        errors = super()._errors_of(which, self._fit.spec.in_every_transition(new), newdata)
        return errors._replace(se=errors.se.reshape(len(self._fit.spec.transitions.names), -1).T)

    def _design_of_terms(self, new: NewData) -> Array:
        return dense(new.X)[:, self._fit.spec.placement.column]

    # Residuals

    def _by_transition(self, of_stacked: Array) -> pd.DataFrame:
        """Return rows x transitions, with NaN where a row is not at risk."""
        names, (_, owner, transition) = self._fit.spec.transitions.names, self._fit.spec.stacked
        values = np.full((len(self._inputs.rows), len(names)), np.nan)
        values[owner, transition] = of_stacked
        return pd.DataFrame(values, self._inputs.rows.index, pd.Index(names, name="transition"))

    def _residuals(self, kind: str, excess: float) -> pd.Series | pd.DataFrame:
        if kind in _BY_TRANSITION:
            return self._by_transition(usual_kinds(self._fit.stacked, excess)[kind]())
        return super()._residuals(kind, excess)

    def _observed(self) -> pd.DataFrame:
        return self._by_transition(self._fit.stacked.observed())

    def _partial_residuals(self) -> pd.DataFrame:
        """A term has the residuals of the transitions that it applies to."""
        applies = self._fit.spec.placement.applies[:, [term.start for term in covariate_terms(self._coefficients)]]
        martingale = self._residuals("martingale", 1.0).to_numpy()
        is_at_risk = ~np.isnan(martingale) @ applies
        return (self._terms(None) + np.nan_to_num(martingale) @ applies).where(is_at_risk)

    # Tables and plots

    def _tables(self, alpha: float) -> list[Block]:
        return [*super()._tables(alpha), transitions_block(self.transitions)]

    def plot_residuals(  # type: ignore[override]
        self, kind: str = "martingale", against: ColumnLike = None, ax: "Axes | None" = None, *,
        labels: Mapping[str, str] | None = None, transition: str | None = None,
    ) -> "Drawn":  # fmt: skip
        """Plot residuals with a smooth, in a panel for each transition.

        Parameters
        ----------
        kind, against, ax, labels
            As for every model.
        transition : str, optional
            One to draw alone, as it is named in the columns of ``residuals()``.

        Returns
        -------
        The Axes if there is one panel, or else the Figure.
        """
        from . import figures

        residuals = self.residuals(choose("kind", kind, ("martingale", "deviance")))
        chosen = residuals if transition is None else residuals[[choose("transition", transition, list(residuals))]]
        return figures.residuals(self._inputs, chosen, self.predict(), kind, against, labels, ax)

    def plot_coxsnell(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the cumulative hazard of all the transitions' Cox-Snell residuals, as for every model."""
        from survformula.regression import figures

        return figures.coxsnell(self._fit.stacked, ax)

    def plot_states(
        self, newdata: TableLike, times: Numbers = None, *, state: Level | None = None, stacked: bool = False,
        labels: CurveLabels = None, ci: bool = True, ax: "Axes | None" = None, initial: Level | None = None,
    ) -> "Drawn":  # fmt: skip
        """Plot predicted state probabilities.

        Parameters
        ----------
        newdata, times, initial
            As for `predict_states`.
        state : optional
            One state; by default, all but the initial one.
        stacked : bool
            Stack all the states, with a panel for each row.
        labels, ci, ax
            As for ``plot_survival`` of other models.

        Returns
        -------
        The Axes if there is one panel, or else the Figure.
        """
        from survformula.regression.figures import curve_names

        from . import figures

        names = curve_names(newdata, self._inputs.encoding, labels)
        found = self.predict_states(
            newdata, np.union1d(self._default_times(), 0) if times is None else times, initial=initial
        )
        shown = (
            range(0 if stacked else 1, len(self.states))
            if state is None
            else [state_position(state, self.states, "state")]
        )
        return figures.probabilities(
            found.sortby("time").isel(state=list(shown)), names, stacked, shown[0] == 0, ci, ax
        )

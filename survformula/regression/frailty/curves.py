"""Predictions of a fit with frailties: for the population, for given frailties, and for a row's own groups."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survformula._errors import DataError, listing
from survformula._typing import Array, Numbers, TableLike
from survformula.formula.design.encoding import NewData
from survformula.formula.response import refuse_rows
from survformula.formula.variables.factors import as_factor
from survformula.formula.variables.tables import Table
from survformula.numerics.cumulative import Cumulative
from survformula.regression.prediction.curves import Predictor, expected_events
from survformula.regression.prediction.forecast import Forecast

from .effects import POPULATION_SCALE, RandomEffects
from .nesting import Nesting
from .population import Population
from .term import level_labels


@dataclass(frozen=True, eq=False)
class FrailtyCurves:
    """A frailty multiplies the ``conditional`` hazard. ``forecast`` joins a predictor to its standard errors.

    ``scale_position`` is that of the log of an estimated population scale, in the gradient of a curve.
    """

    effects: RandomEffects
    conditional: Predictor
    forecast: Callable[[Predictor], Forecast]
    scale_position: int | None = None

    def population(self, n_known: int = 0) -> Population | None:
        """Return the average over the levels after the first ``n_known``, or None if they do not vary."""
        frailty = self.effects.frailty
        if not (theta := float(frailty.variances[n_known:].sum())):
            return None
        scale = self.effects.cached(POPULATION_SCALE) if self.effects.fit.has_cox_baseline else 1.0
        return Population(self.conditional, frailty.law, theta, frailty.positions[n_known:], scale, self.scale_position)

    def population_predictor(self) -> Predictor:
        """Return what predicts for a subject drawn from the population."""
        return self.population() or self.conditional

    def survival_forecast(self, newdata: TableLike, frailty: str | Numbers, is_path: bool) -> Forecast:
        """Return the forecast that the option ``frailty=`` of ``predict_survival`` asks for."""
        if frailty is not None:
            (values, n_known), inputs = self._given_frailties(newdata, frailty), self.effects.inputs
            if newdata is not None and inputs.encoding.lacks_strata(newdata):
                values = np.repeat(values, inputs.n_strata)
            return self._forecast_given(values, n_known)
        if is_path and self.effects.n_groups:  # one frailty lasts for the whole path
            return self._forecast_given(None, 0)
        return self.forecast(self.population_predictor())

    def own_expected(self, newdata: TableLike) -> pd.Series | None:
        """Return expected events at the predicted frailty of each row's group, or None if the data name no groups."""
        fit = self.effects.fit
        if newdata is None:
            return pd.Series(fit.expected().copy(), fit.spec.inputs.rows.index, name="expected")
        if not self._names_groups(newdata):
            return None
        new = fit.spec.new_rows(newdata, with_times=True)
        frailty = self._own_frailties(newdata, len(self.effects.levels) - 1)[new.complete]
        return pd.Series(new.spread(self._expected_given(new, frailty)), new.index, name="expected")

    def predictor_of_expected(self, newdata: TableLike) -> Predictor:
        """Return what gives the relative error of expected events, which a known frailty does not change."""
        is_known = self.effects.n_groups and (newdata is None or self._names_groups(newdata))
        return self.conditional if is_known else self.population_predictor()

    def _own_frailties(self, newdata: TableLike, level: int) -> Array:
        """Return the predicted frailty of each row's group, NaN if that is missing. An unseen group is an error."""
        frailty = self.effects.group_frailties(level)
        if newdata is None:
            nesting = Nesting.of(self.effects.inputs)
            return frailty[nesting.ancestors(level)[nesting.codes]]
        return np.append(frailty, np.nan)[self._groups_of(Table(newdata), level)]

    def _groups_of(self, table: Table, level: int) -> Array:
        """Return each new row's group, or -1. It must lie in any outer group that the row names."""
        encoding = self.effects.inputs.encoding
        terms, codes = encoding.names_of("frailty"), np.full(len(table), -1)
        groups = encoding.expressions[terms[level]].evaluate(table, encoding.scope)
        if len(groups.value):
            known = slice(None) if groups.present is None else groups.present
            codes[known] = as_factor(groups.value).matched(level_labels(encoding)[level], terms[level])
        if level and set(encoding.expressions[terms[level - 1]].columns) <= set(table.names):
            above, parent = self._groups_of(table, level - 1), encoding.subgroups[level - 1].parent
            problem = f"The group of {terms[level]} was fitted in another group of {terms[level - 1]}"
            refuse_rows((codes >= 0) & (above >= 0) & (parent[codes] != above), problem, table.index, "Correct one.")
        return codes

    def _given_frailties(self, newdata: TableLike, frailty: str | Numbers) -> tuple[Array, int]:
        """Read the option ``frailty=`` as a value for each row, and the number of levels that those stand for."""
        levels = self.effects.levels
        if isinstance(frailty, str):
            if frailty not in ("group", *levels):
                raise ValueError(
                    f"frailty={frailty!r} must be 'group', a level ({listing(levels)}), a positive number, or one for "
                    "each row."
                )
            level = levels.index(frailty) if frailty in levels else len(levels) - 1
            return self._own_frailties(newdata, level), level + 1
        n_rows = len(self.effects.inputs.rows if newdata is None else Table(newdata))
        values = np.asarray(frailty, dtype=float)
        if values.shape not in ((), (n_rows,)) or not np.all(values > 0):
            raise DataError(f"frailty= must be a positive number, or one for each of the {n_rows:,} rows.")
        return np.broadcast_to(values, n_rows), len(levels)

    def _forecast_given(self, frailty: Array | None, n_known: int) -> Forecast:
        """Give each row a frailty for the first ``n_known`` levels, and average whole curves over the others."""
        population = self.population(n_known)

        def adjust(rows: Array, curves: Cumulative) -> Cumulative:
            given = curves if frailty is None else _times(curves, frailty[rows])
            return given if population is None else population.mixed(given)

        return replace(self.forecast(self.conditional), adjust=adjust)

    def _expected_given(self, new: NewData, frailty: Array) -> Array:
        """Return the cumulative hazard over each complete row, given its frailty."""
        return expected_events(self.conditional, new) * frailty

    def _names_groups(self, newdata: TableLike) -> bool:
        """Say whether new data have the columns that give each row its innermost group."""
        encoding = self.effects.inputs.encoding
        expression = encoding.expressions.get(encoding.names_of("frailty")[-1])
        return expression is not None and set(expression.columns) <= set(Table(newdata).names)


def _times(curves: Cumulative, frailty: Array) -> Cumulative:
    """Multiply each cumulative hazard by a frailty that is taken as known."""
    z = frailty[:, None]
    return curves.through(curves.value * z, z)

"""Predictions of a fit with frailties: for the population, for given frailties, and for a row's own groups."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survformula._errors import DataError, listing
from survformula._typing import Array, ColumnLike, Numbers, TableLike
from survformula.formula.design.encoding import NewData
from survformula.formula.response import refuse_rows
from survformula.formula.variables.factors import as_factor
from survformula.formula.variables.tables import Table
from survformula.numerics.cumulative import Cumulative
from survformula.regression.likelihood import LikelihoodResults
from survformula.regression.prediction.curves import Predictor, expected_events
from survformula.regression.prediction.forecast import Forecast

from .fit import Frailty, FrailtyFit
from .nesting import Nesting
from .population import Population
from .term import level_labels, level_names

if TYPE_CHECKING:
    from xarray import Dataset


class FrailtyCurves(LikelihoodResults):
    """The predictions of every fit with a frailty."""

    @property
    def _frailty_fit(self) -> FrailtyFit:
        """The fit, which the baseline's family supplies."""
        raise NotImplementedError

    @property
    def _frailty(self) -> Frailty:
        return self._frailty_fit.frailty

    @property
    def _n_groups(self) -> int:
        """The number of outermost groups, which is 0 for an unshared frailty."""
        return len(self._inputs.encoding.group_levels)

    @property
    def _levels(self) -> list[str]:
        """The names of the levels, from the outermost in."""
        return level_names(self._inputs.encoding)

    def _group_frailties(self, level: int) -> Array:
        """Return the predicted frailty of each group of a level, with those of the groups that it lies in."""
        raise NotImplementedError

    def _rescaled(self, population: Population) -> Population:
        """Give the average its scale, where the fitted hazard is not that at a frailty of 1."""
        return population

    def _population(self, n_known: int = 0) -> Population | None:
        """Return the average over the levels after the first ``n_known``, or None if they do not vary."""
        frailty = self._frailty
        if not (theta := float(frailty.variances[n_known:].sum())):
            return None
        return self._rescaled(Population(self._predictor(), frailty.law, theta, frailty.positions[n_known:]))

    def _population_predictor(self) -> Predictor:
        return self._population() or self._predictor()

    def _own_frailties(self, newdata: TableLike, level: int) -> Array:
        """Return the predicted frailty of each row's group, NaN if that is missing. An unseen group is an error."""
        frailty = self._group_frailties(level)
        if newdata is None:
            nesting = Nesting.of(self._inputs)
            return frailty[nesting.ancestors(level)[nesting.codes]]
        return np.append(frailty, np.nan)[self._groups_of(Table(newdata), level)]

    def _groups_of(self, table: Table, level: int) -> Array:
        """Return each new row's group, or -1. It must lie in any outer group that the row names."""
        encoding = self._inputs.encoding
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
        levels = self._levels
        if isinstance(frailty, str):
            if frailty not in ("group", *levels):
                raise ValueError(
                    f"frailty={frailty!r} must be 'group', a level ({listing(levels)}), a positive number, or one for "
                    "each row."
                )
            level = levels.index(frailty) if frailty in levels else len(levels) - 1
            return self._own_frailties(newdata, level), level + 1
        n_rows = len(self._inputs.rows if newdata is None else Table(newdata))
        values = np.asarray(frailty, dtype=float)
        if values.shape not in ((), (n_rows,)) or not np.all(values > 0):
            raise DataError(f"frailty= must be a positive number, or one for each of the {n_rows:,} rows.")
        return np.broadcast_to(values, n_rows), len(levels)

    def _forecast_given(self, frailty: Array | None, n_known: int) -> Forecast:
        """Give each row a frailty for the first ``n_known`` levels, and average whole curves over the others."""
        population = self._population(n_known)

        def adjust(rows: Array, curves: Cumulative) -> Cumulative:
            given = curves if frailty is None else _times(curves, frailty[rows])
            return given if population is None else population.mixed(given)

        return replace(self._forecast(self._predictor()), adjust=adjust)

    def predict_survival(
        self, newdata: TableLike = None, times: Numbers = None, alpha: float = 0.05, id: ColumnLike = None, *,
        conf_type: str = "log", frailty: str | Numbers = None,
    ) -> "Dataset":  # fmt: skip
        """Predict survival curves, by default averaged over the frailties of the population.

        Parameters
        ----------
        newdata, times, alpha, id, conf_type
            As for every model.
        frailty : "group", name of a level, number or array, optional
            Condition on the predicted frailty of each row's own group, or on a given one; 1 is for effects of zero.
            With nested groups, ``"group"`` is the innermost unless a level has that name, and an outer
            level's name averages over the levels within
            it. The limits take the frailty as known.

        Returns
        -------
        xarray.Dataset
            On ``(obs, time)``: ``survival``, ``cumhaz``, ``se``, ``lower`` and ``upper``.
        """
        if frailty is not None:
            values, n_known = self._given_frailties(newdata, frailty)
            if newdata is not None and self._inputs.encoding.lacks_strata(newdata):
                values = np.repeat(values, self._inputs.n_strata)
            forecast = self._forecast_given(values, n_known)
        elif id is not None and self._n_groups:  # one frailty lasts for the whole path
            forecast = self._forecast_given(None, 0)
        else:
            forecast = self._forecast(self._population_predictor())
        return forecast.survival(newdata, self._times(times), alpha, id, conf_type)

    def _predicted(self, newdata: TableLike, which: str) -> pd.Series:
        """Expected events use the predicted frailty of the row's group, if the data say which that is."""
        if which != "expected":
            return super()._predicted(newdata, which)
        if newdata is None:
            return pd.Series(self._fit.expected().copy(), self._inputs.rows.index, name=which)
        if not self._names_groups(newdata):
            return super()._predicted(newdata, which)
        new = self._fit.spec.new_rows(newdata, with_times=True)
        frailty = self._own_frailties(newdata, len(self._levels) - 1)[new.complete]
        return pd.Series(new.spread(self._expected_given(new, frailty)), new.index, name=which)

    def _forecast_of_expected(self, newdata: TableLike) -> Forecast:
        """A known frailty multiplies the expected events and their error alike."""
        if self._n_groups and (newdata is None or self._names_groups(newdata)):
            return self._forecast(self._predictor())
        return super()._forecast_of_expected(newdata)

    def _expected_given(self, new: NewData, frailty: Array) -> Array:
        """Return the cumulative hazard over each complete row, given its frailty."""
        return expected_events(self._predictor(), new) * frailty

    def _names_groups(self, newdata: TableLike) -> bool:
        """Say whether new data have the columns that give each row its innermost group."""
        encoding = self._inputs.encoding
        expression = encoding.expressions.get(encoding.names_of("frailty")[-1])
        return expression is not None and set(expression.columns) <= set(Table(newdata).names)


def _times(curves: Cumulative, frailty: Array) -> Cumulative:
    """Multiply each cumulative hazard by a frailty that is taken as known."""
    z = frailty[:, None]
    return curves.through(curves.value * z, z)

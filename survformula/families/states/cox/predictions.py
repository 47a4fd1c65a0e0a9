"""The predictions of a multi-state fit, as the tables that users get."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survformula._errors import check_size
from survformula._progress import progress
from survformula._typing import Array, Level
from survformula.formula.cuts import snapped
from survformula.formula.design.encoding import NewData
from survformula.formula.variables.factors import shown_levels
from survformula.inference.baselines import BaselineErrors
from survformula.inference.delta import standard_errors
from survformula.numerics.coded import dense
from survformula.numerics.cumulative import RiskKey
from survformula.numerics.threads import single_threaded_blas
from survformula.regression.prediction.adjusted.means import Mean, MeanErrors, pooled
from survformula.regression.prediction.adjusted.scenarios import Scenario
from survformula.reporting.coordinates import coordinate, row_coordinates

from .probabilities import StateProbabilities

if TYPE_CHECKING:
    from xarray import Dataset

_CELLS_PER_CHUNK = 2**22


@dataclass(frozen=True)
class MeanStates:
    """See `Averager`."""

    probabilities: StateProbabilities
    errors: MeanErrors
    times: Array
    states: list[Level]
    quantity: str = "probability"
    has_steps: bool = True

    def pooled(self, rows: Scenario) -> Scenario:
        """Equal rows alone are pooled, as a row has a risk for each transition."""
        return pooled(rows, RiskKey(np.zeros(len(rows.X)), np.column_stack([dense(rows.X), rows.offset])))

    def _sums(self, rows: Scenario, times: Array, weights: Array) -> Mean:
        with progress("Averaging curves"), single_threaded_blas, np.errstate(all="ignore"):
            return Mean(*self.probabilities.of_sums(dense(rows.X), *rows[1:], snapped(times, self.times), weights))

    def mean(self, rows: Scenario, times: Array) -> Mean:
        """Return the mean curves of some rows."""
        return self._sums(rows, times, np.eye(len(times)))

    def area(self, rows: Scenario, times: Array, weights: Array) -> Mean:
        """Return the mean curve's weighted sum over the times, with a gradient for `MeanErrors.of_sum`."""
        return self._sums(rows, times, weights[None])


def state_probabilities(
    means: MeanStates, errors: BaselineErrors, new: NewData, times: Array, alpha: float, conf_type: str
) -> "Dataset":
    """Return each row's state probabilities, with their standard errors and limits."""
    import xarray

    size = 6 * len(new.index) * len(times) * len(means.states)
    check_size(size, f"Probabilities for {len(new.index):,} rows at {len(times):,} times", "Pass fewer times=.")
    distinct, place = np.unique(snapped(times, means.times), return_inverse=True)
    with progress("Predicting"), single_threaded_blas, np.errstate(all="ignore"):
        if (covariance := errors.if_independent()) is not None:
            p, se = means.probabilities.of_rows(*new.part(slice(None)), distinct, covariance)
        else:
            p, se = _with_dependent_increments(means, new, distinct)
    p, se = (new.spread(each[:, place]) for each in (np.clip(p, 0, 1), se))
    arrays = dict(
        zip(
            ("probability", "se", "lower", "upper"),
            (p, se, *errors.inference.probability_limits(p, se, alpha, conf_type)),
            strict=True,
        )
    )
    states = coordinate("state", np.array(means.states, dtype=object))
    coordinates = {**row_coordinates(new.index, taken=[*arrays, "time", "state"]), "time": times, "state": states}
    variables = {name: (("obs", "time", "state"), values) for name, values in arrays.items()}
    return xarray.Dataset(variables, coordinates, {"alpha": alpha, "conf_type": conf_type})


def _with_dependent_increments(means: MeanStates, new: NewData, times: Array) -> tuple[Array, Array]:
    """Return ``p`` and its standard error, from the derivatives by the whole baseline of a few estimates at a time."""
    n_states, n_slots = len(means.states), len(means.probabilities.baseline.slots)
    p, se = np.empty((2, len(new.X) * len(times), n_states))
    step = max(_CELLS_PER_CHUNK // (n_states * n_slots), 1)
    for first in range(0, len(p), step):
        row, time = np.divmod(np.arange(first, min(first + step, len(p))), len(times))
        own = (
            means.mean(Scenario(*new.part(slice(i, i + 1)), np.ones(1)), times[time[row == i]]) for i in np.unique(row)
        )
        value, gradient = (np.concatenate(each, axis=1) for each in zip(*own, strict=True))
        variance = means.errors.at_each_time(gradient.reshape(value.size, -1), times).reshape(value.shape)
        p[first : first + step], se[first : first + step] = value.T, np.sqrt(np.maximum(variance, 0)).T
    return p.reshape(-1, len(times), n_states), se.reshape(-1, len(times), n_states)


def baseline_hazards(means: MeanStates, errors: BaselineErrors, times: Array | None, alpha: float) -> pd.DataFrame:
    """Return each transition's cumulative hazard at covariates of zero; for None, at its own event times."""
    spec, baseline = means.probabilities.spec, means.probabilities.baseline
    names, n_strata = spec.transitions.names, spec.inputs.n_strata
    strata, time = baseline.slots.stratum, baseline.slots.time
    if times is not None:
        strata, time = np.arange(len(names) * n_strata).repeat(len(times)), np.tile(times, len(names) * n_strata)
    X, at = np.zeros((len(time), len(baseline.beta))), snapped(time, means.times)[:, None]
    curves = baseline.cumulative(X, np.zeros(len(time)), strata, at, True)
    cumhaz, se = curves.value[:, 0], standard_errors(curves, errors)[:, 0]
    table = pd.DataFrame({"transition": pd.Index(names)[strata // n_strata], "time": time, "cumhaz": cumhaz, "se": se})
    table["lower"], table["upper"] = errors.inference.positive_limits(cumhaz, se, alpha)
    if levels := spec.inputs.encoding.strata_levels:
        table.insert(1, "stratum", pd.Index(shown_levels(levels))[strata % n_strata])
    return table

"""The predictions of a multi-state fit, as the tables that users get."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survformula._errors import check_size, warn
from survformula._progress import progress
from survformula._typing import Array
from survformula.formula.cuts import snapped
from survformula.formula.design.encoding import NewData
from survformula.formula.variables.factors import shown_levels
from survformula.inference.survival_limits import incidence_limits, positive_limits
from survformula.numerics.threads import single_threaded_blas
from survformula.regression.adjusted.scenarios import Scenario
from survformula.reporting.coordinates import coordinate, row_coordinates

from .means import MeanStates

if TYPE_CHECKING:
    from xarray import Dataset


def state_probabilities(
    means: MeanStates, new: NewData, times: Array, alpha: float, conf_type: str, df: float | None
) -> "Dataset":
    """Return each row's probabilities, with their errors and limits."""
    import xarray

    size = 6 * len(new.index) * len(times) * len(means.states)
    check_size(size, f"Probabilities for {len(new.index):,} rows at {len(times):,} times", "Pass fewer times=.")
    distinct, place = np.unique(snapped(times, means.times), return_inverse=True)
    with progress("Predicting"), single_threaded_blas, np.errstate(all="ignore"):
        p, se = means.probabilities.of_rows(*new.part(slice(None)), distinct, means.errors.parameters.covariance)
        if means.errors.baseline.covariance is not None:
            se = _design_errors(means, new, distinct)
    p, se = (new.spread(each[:, place]) for each in (np.clip(p, 0, 1), se))
    arrays = dict(
        zip(
            ("probability", "se", "lower", "upper"),
            (p, se, *incidence_limits(p, se, alpha, conf_type, df)),
            strict=True,
        )
    )
    states = coordinate("state", np.array(means.states, dtype=object))
    coordinates = {**row_coordinates(new.index, taken=[*arrays, "time", "state"]), "time": times, "state": states}
    variables = {name: (("obs", "time", "state"), values) for name, values in arrays.items()}
    return xarray.Dataset(variables, coordinates, {"alpha": alpha, "conf_type": conf_type})


def _design_errors(means: MeanStates, new: NewData, times: Array) -> Array:
    """Under a design the increments are not independent, so each row's errors come from the PSUs' influence."""
    se = np.full((len(new.X), len(times), len(means.states)), np.nan)
    if means.probabilities.spec.inputs.source is None:
        warn("With design=, the limits of state probabilities need the fitted rows. They are NaN.")
        return se
    for i in range(len(new.X)):
        _, gradient = means.mean(Scenario(*new.part(slice(i, i + 1)), np.ones(1)), times)
        se[i] = np.sqrt(np.maximum([means.errors.at_each_time(each, times) for each in gradient], 0)).T
    return se


def baseline_hazards(means: MeanStates, times: Array | None, alpha: float, df: float | None) -> pd.DataFrame:
    """Return each transition's cumulative hazard at covariates of zero; for None, at its own event times."""
    spec, baseline = means.probabilities.spec, means.errors.baseline
    names, n_strata = spec.transitions.names, spec.inputs.n_strata
    strata, time = baseline.slots.stratum, baseline.slots.time
    if times is not None:
        strata, time = np.arange(len(names) * n_strata).repeat(len(times)), np.tile(times, len(names) * n_strata)
    X, at = np.zeros((len(time), len(baseline.beta))), snapped(time, means.times)[:, None]
    curves = baseline.cumulative(X, np.zeros(len(time)), strata, at, True)
    cumhaz, se = curves.value[:, 0], curves.standard_error(means.errors.parameters.covariance)[:, 0]
    table = pd.DataFrame({"transition": pd.Index(names)[strata // n_strata], "time": time, "cumhaz": cumhaz, "se": se})
    table["lower"], table["upper"] = positive_limits(cumhaz, se, alpha, df)
    if levels := spec.inputs.encoding.strata_levels:
        table.insert(1, "stratum", pd.Index(shown_levels(levels))[strata % n_strata])
    return table

"""Where adjusted curves say more than the data do."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survformula._errors import listing, warn
from survformula._typing import Array, Level
from survformula.numerics.coded import Matrix
from survformula.regression.fitting.inputs import Inputs

from .means import Mean
from .scenarios import Scenario

_NOTABLE_SHARE = 0.05  # of the rows
_VANISHING = 1e-6  # a risk that an infinite estimate has taken toward zero, as a share of the greatest


@dataclass(frozen=True)
class Cautions:
    """What a fit has to say of its adjusted curves: of those over the fitted rows, and of their areas."""

    has_infinite_estimates: bool
    is_uninformed: Callable[[Matrix], Array]  # see `Fit`
    general: str | None = None
    of_areas: str | None = None


def past_follow_up(inputs: Inputs, time: float, values: list[Level], scenarios: list[Scenario]) -> list[str]:
    """Warn of a time after the last in the data, or in the strata of a notable share of some value's rows."""
    if inputs.source is None:
        return []
    if time > (last := inputs.last_time()):
        return [warn(f"Time {time:g} is past the last time in the data, {last:g}, so the curves are extrapolated.")]
    if inputs.partitions or inputs.rows.strata is None:
        return []
    has_ended = pd.Series(inputs.rows.stop).groupby(inputs.rows.strata).max().to_numpy() < time
    ended = [
        value
        for value, rows in zip(values, scenarios, strict=True)
        if rows.share @ has_ended[rows.strata] > _NOTABLE_SHARE
    ]
    if not ended:
        return []
    return [
        warn(f"Time {time:g} is past the last time in some strata, so the curve of {listing(ended)} is extrapolated.")
    ]


def without_vanishing_errors(means: list[Mean], risks: list[Array]) -> list[Mean]:
    """Blank the standard error of a risk that is zero because an estimate is infinite, as it would be zero too."""
    greatest = np.max(risks, axis=0) if len(risks) > 1 else 1.0
    return [
        Mean(value, np.where((risk < _VANISHING * greatest)[:, :, None], np.nan, gradient))
        for (value, gradient), risk in zip(means, risks, strict=True)
    ]


def without_uninformed_errors(means: list[Mean], scenarios: list[Scenario], cautions: Cautions) -> list[Mean]:
    """Blank the standard error of a mean that is mostly of a level without events, whose own variance is unknown."""
    shares = (rows.share @ cautions.is_uninformed(rows.X) for rows in scenarios)
    return [
        mean._replace(gradient=np.full(mean.gradient.shape, np.nan)) if share > 0.5 else mean
        for mean, share in zip(means, shares, strict=True)
    ]

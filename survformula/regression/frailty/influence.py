"""Each row's influence on the variances of a fit with frailties, as far as their design effects need it."""

import numpy as np

from survformula._typing import Array
from survformula.regression.fitting.fit import Fit

from .fit import Frailty
from .nesting import Nesting


def on_variances(fit: Fit, frailty: Frailty) -> Array:
    """Return rows x levels of influence, each column up to a factor.

    A variance that is estimated at zero has none. Its score at zero stands in: with a group's ``O`` observed and ``E``
    expected events, that is ``(O - E)^2 - E`` (Commenges and Andersen, 1995).
    """
    influence = fit.influence()
    assert influence.transform is not None
    phi = influence.values @ influence.transform[:, frailty.blocks.variances]
    for level in np.flatnonzero(frailty.variances == 0).tolist():
        phi[:, level] = _score_at_zero(fit, level)
    return phi


def _score_at_zero(fit: Fit, level: int) -> Array:
    """Return each row's equal share of its group's score, centred as estimating the other parameters would leave it."""
    data = fit.spec.inputs.rows
    if data.group is None:
        group, copies = np.arange(len(data)), np.ones(len(data))
    else:
        nesting = Nesting.of(fit.spec.inputs)
        group, copies = nesting.ancestors(level)[nesting.codes], data.frequencies
    observed, expected, size = (np.bincount(group, copies * each) for each in (fit.observed(), fit.expected(), 1))
    score = (((observed - expected) ** 2 - expected) / size)[group]
    return score - np.average(score, weights=data.total_weights)

"""The covariances of a regression under a survey design."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from survformula._errors import DataError
from survformula._typing import Array, Option
from survformula.formula.survey.sampling import Sampling

from .covariance import Covariance
from .fitted import Fitted
from .units import Units

REPLICATE = "replicate"  # the kind of covariance that supplied replicate weights give


def check_request(kind: str, keywords: Mapping[str, Option], sampling: Sampling | None) -> None:
    """Refuse a covariance that does not go with the design, or with there being none."""
    has_replicates = sampling is not None and sampling.replicate_factors is not None
    if kind == REPLICATE and not has_replicates:
        raise DataError("cov_type='replicate' needs design=SurveyDesign(weights=, replicate_weights=, scale=).")
    if has_replicates and kind in ("bootstrap", "jackknife"):
        raise DataError(f"A design with replicate weights has no PSUs for a {kind}. Leave cov_type out, to use them.")
    if sampling is not None and (
        unwanted := [name for name in ("groups", "use_correction") if keywords.get(name) is not None]
    ):
        raise DataError(f"{unwanted[0]}= cannot be used with design=, which has its own PSUs and correction.")


def described(covariance: Covariance, fit: Fitted, units: Units) -> Covariance:
    """Add what a design-based covariance has: degrees of freedom, and design effects."""
    assert units.sampling is not None
    names = {
        "robust": "linearised",
        "jackknife": "jackknife (JKn)",
        "bootstrap": "Rao-Wu bootstrap",
        REPLICATE: "replicate weights",
    }
    with np.errstate(all="ignore"):
        effects = np.diag(covariance.matrix) / _variance_of_simple_sample(fit, units)[: len(fit.names)]
    return replace(covariance, description=names[covariance.kind], df=units.df, design_effects=effects)


def _variance_of_simple_sample(fit: Fitted, units: Units) -> Array:
    """Return the variance that a simple random sample of as many rows from the same subpopulation would give.

    With ``W`` the sum of the ``n`` weights, that is ``W / (n - 1)`` times the sum of ``w phi^2`` (Kish 1965).
    """
    assert units.weights is not None
    squares = np.diag(fit.influence().sum_of_squares(None, np.sqrt(units.weights)))
    return units.weights.sum() / (fit.frequencies.sum() - 1) * squares

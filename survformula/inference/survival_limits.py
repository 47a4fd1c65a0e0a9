"""Pointwise confidence limits for a survival probability."""

import numpy as np

from survformula._errors import choose
from survformula._typing import Array

from .hypotheses import critical_value

CONF_TYPES = ("log", "log-log", "plain", "logit", "arcsin")


def survival_limits(
    survival: Array, log_se: Array, alpha: float, conf_type: str, df: float | None = None
) -> tuple[Array, Array]:
    """Return limits, given the standard error of ``log(survival)``."""
    width = critical_value(alpha, df) * log_se
    with np.errstate(all="ignore"):
        if choose("conf_type", conf_type, CONF_TYPES) == "plain":
            lower, upper = survival * (1 - width), survival * (1 + width)
        elif conf_type == "log":
            lower, upper = np.exp(np.log(survival) - width), np.exp(np.log(survival) + width)
        elif conf_type == "logit":
            odds_ratio = np.exp(np.where(survival == 1, 0, width / (1 - survival)))
            lower, upper = (survival / (survival + (1 - survival) * each) for each in (odds_ratio, 1 / odds_ratio))
        elif conf_type == "arcsin":
            angle = np.arcsin(np.sqrt(survival))
            margin = np.where(survival == 1, 0, width * np.sqrt(survival / (1 - survival)) / 2)
            lower, upper = (np.sin(np.clip(each, 0, np.pi / 2)) ** 2 for each in (angle - margin, angle + margin))
        else:
            power = np.exp(np.where(survival == 1, 0, width / np.abs(np.log(survival))))
            lower, upper = survival**power, survival ** (1 / power)
    unknown = np.where(np.isnan(width), np.nan, 0.0)
    return np.maximum(lower, 0) + unknown, np.minimum(upper, np.maximum(survival, 1)) + unknown


def positive_limits(estimate: Array, se: Array, alpha: float, df: float | None = None) -> tuple[Array, Array]:
    """Return limits for a rate or a count, symmetric on the log scale."""
    with np.errstate(all="ignore"):
        factor = np.exp(np.where(estimate == 0, 0, critical_value(alpha, df) * se / estimate))
        return estimate / factor, estimate * factor


def incidence_limits(
    probability: Array, se: Array, alpha: float, conf_type: str, df: float | None = None
) -> tuple[Array, Array]:
    """Return limits for any probability, given its own standard error. One of 0 that has no error is its own limit."""
    with np.errstate(all="ignore"):
        lower, upper = survival_limits(probability, se / probability, alpha, conf_type, df)
    is_certain = (probability == 0) & (se == 0)
    return np.where(is_certain, 0.0, lower), np.where(is_certain, 0.0, upper)

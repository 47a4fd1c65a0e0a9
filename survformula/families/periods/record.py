"""The record of a piecewise exponential or discrete-time fit."""

import functools

from survformula._typing import Array, FieldValue
from survformula.families.hazards.fit import HazardFit
from survformula.families.hazards.record import FIELDS, hazard_fit
from survformula.storage.layouts import (
    FLAG,
    INTEGER,
    NUMBER,
    TEXT,
    Inconsistent,
    Layout,
    choice,
    floats,
    header,
    positions,
)

from .partial import TRIALS
from .person_periods import PeriodFamily
from .specification import PeriodSpecification
from .tabulated import Tabulation

FAMILY, VERSION = "periods", 2


def _family(n_varying: int, center: Array, **rest: FieldValue) -> PeriodFamily:
    if not 0 <= n_varying <= len(center):
        raise Inconsistent("columns_varying_by_period", f"must lie between 0 and {len(center)}")
    return PeriodFamily(n_varying=n_varying, center=center, **rest)


_FAMILY = Layout(
    _family,
    link=choice(("log", "logit", "cloglog")),
    edges=floats(("periods", 1)),
    closed_on_right=FLAG.of("right"),
    row_column_of_parameter=positions("design columns", below="row columns").of("column"),
    period_contrast=floats("periods", "design columns").of("contrast"),
    columns_varying_by_period=INTEGER.of("n_varying"),
    covariate_center=floats("row columns").of("center"),
)
_TABULATION = Layout(Tabulation, deaths=TEXT, exposure=TEXT, open_ended=FLAG.of("is_open_ended"))


def _fit(
    family: PeriodFamily, interval: str, partial: str, partial_trials: float, tabulation: Tabulation | None,
    **shared: FieldValue,
) -> HazardFit[PeriodSpecification]:  # fmt: skip
    if partial != "drop" and not family.is_discrete:
        raise Inconsistent("partial", "must be 'drop' with the log link")
    specification = functools.partial(
        PeriodSpecification, family=family, interval=interval, tabulation=tabulation, partial=partial,
        partial_trials=partial_trials,
    )  # fmt: skip
    return hazard_fit(specification, **shared)


RECORD = Layout(
    _fit,
    **header(FAMILY, VERSION),
    **FIELDS,
    periods=_FAMILY.spread.of("spec.family"),
    interval_term=TEXT.of("spec.interval"),
    partial=choice(TRIALS).of("spec.partial"),
    partial_trials=NUMBER.of("spec.partial_trials"),
    table=_TABULATION.inner.or_null.of("spec.tabulation"),
)

"""The record of a parametric fit."""

from functools import partial

from survformula._typing import Array, FieldValue
from survformula.families.hazards.fit import HazardFit
from survformula.families.hazards.record import FIELDS, hazard_fit
from survformula.regression.fitting.inputs import Inputs
from survformula.storage.layouts import NUMBER, TEXT, Inconsistent, Layout, either, floats, header

from .distributions import ACCELERATED, PROPORTIONAL
from .smooth import SmoothFamily
from .specification import ParametricSpecification

FAMILY, VERSION = "parametric", 2


def _fit(
    inputs: Inputs, proportional: bool, name: str, center: Array, time_unit: float, scale: float | None,
    spanned_constant: Array | None, **shared: FieldValue,
) -> HazardFit[ParametricSpecification]:  # fmt: skip
    if name not in (PROPORTIONAL if proportional else ACCELERATED):
        raise Inconsistent("distribution", f"is {name!r}, which this release does not know in that form")
    family = SmoothFamily(
        name=name, proportional=proportional, center=center, n_strata=inputs.n_strata, time_unit=time_unit, scale=scale
    )
    return hazard_fit(
        partial(ParametricSpecification, family=family, spanned_constant=spanned_constant), inputs, **shared
    )


RECORD = Layout(
    _fit,
    **header(FAMILY, VERSION),
    **FIELDS,
    form=either("proportional", "accelerated").of("spec.family.proportional"),
    distribution=TEXT.of("spec.family.name"),
    covariate_center=floats("row columns").of("spec.family.center"),
    time_unit=NUMBER.of("spec.family.time_unit"),
    held_scale=NUMBER.or_null.of("spec.family.scale"),
    spanned_constant=floats("design columns").or_null.of("spec.spanned_constant"),
)

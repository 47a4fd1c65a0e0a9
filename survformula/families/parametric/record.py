"""The record of a parametric fit."""

from survformula.families.hazards.fit import HazardFit
from survformula.families.hazards.record import read_hazard_fit, read_shared, write_hazard_fit
from survformula.storage.records import Fields, Record

from .distributions import ACCELERATED, PROPORTIONAL
from .smooth import SmoothFamily
from .specification import ParametricSpecification

FAMILY, VERSION = "parametric", 2


def write(fit: HazardFit[ParametricSpecification]) -> Record:
    """Return the record of a fit."""
    family = fit.spec.family
    return {
        **write_hazard_fit(fit, FAMILY, VERSION),
        "form": "proportional" if family.proportional else "accelerated",
        "distribution": family.name,
        "covariate_center": family.center,
        "time_unit": float(family.unit),
        "held_scale": family.scale,
        "spanned_constant": fit.spec.spanned_constant,
    }


def read(fields: Fields) -> HazardFit[ParametricSpecification]:
    """Read `write`."""
    shared = read_shared(fields)
    proportional = fields.choice("form", ("proportional", "accelerated")) == "proportional"
    family = SmoothFamily(
        name=fields.choice("distribution", PROPORTIONAL if proportional else ACCELERATED),
        proportional=proportional,
        center=fields.floats("covariate_center", len(shared.column_reach)),
        n_strata=shared.inputs.n_strata,
        unit=fields.number("time_unit"),
        scale=fields.optional("held_scale", fields.number),
    )
    constant = fields.optional_floats("spanned_constant", len(shared.is_baseline))
    return read_hazard_fit(fields, ParametricSpecification(*shared, family, constant))

"""The record of a Cox fit."""

from typing import TypeVar

from survformula.numerics.risksets import Slots
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.saving.records import read_estimate, read_inputs, write_fit
from survformula.storage.records import Fields, Record

from .baseline import CoxBaseline
from .fit import CoxFit
from .specification import TIES, CoxSpecification, Method
from .time_terms import TimeFunctions

FAMILY, VERSION = "cox", 2
Kind = TypeVar("Kind", bound=CoxFit)
_ANY_STRATUM = 2**62


def write(fit: CoxFit, family: str = FAMILY, version: int = VERSION) -> Record:
    """Return the record of a fit, for this family or for one that is built on it."""
    return {
        **write_fit(fit, family, version),
        "ties": fit.spec.method.ties,
        "firth": fit.spec.method.firth,
        "log_likelihood_at_zero": fit.loglik_at_zero,
        "score_statistic_at_zero": fit.score_at_zero,
    }


def read(fields: Fields) -> CoxFit:
    """Read `write`."""
    inputs = fields.record("inputs", read_inputs)
    return read_fit(fields, CoxSpecification(inputs, read_method(fields), read_time_functions(fields, inputs)), CoxFit)


def read_method(fields: Fields) -> Method:
    """Take the ties and the penalty."""
    return Method(fields.choice("ties", TIES), fields.flag("firth"))


def read_time_functions(fields: Fields, inputs: Inputs) -> TimeFunctions | None:
    """Ask for the user's ``tt=`` again, if the formula has such terms."""
    names = inputs.encoding.names_of("tt")
    return TimeFunctions.of(names, fields.supplied.get("tt")) if names else None


def read_fit(fields: Fields, spec: CoxSpecification, kind: type[Kind]) -> Kind:
    """Take what was learned."""
    return kind(
        spec=spec,
        estimate=read_estimate(fields, "estimate", len(spec.names)),
        notes=fields.texts("notes"),
        loglik_at_zero=fields.number("log_likelihood_at_zero"),
        score_at_zero=fields.number("score_statistic_at_zero"),
    )


def write_baseline(baseline: CoxBaseline) -> Record:
    """Return the record of a baseline. Each running sum has one more row than there are times, which is zero."""
    return {
        "time": baseline.slots.time,
        "stratum": baseline.slots.stratum,
        "cumulative_hazard": baseline.cumhaz,
        "variance": baseline.variance,
        "negative_gradient": baseline.gradient,
        "covariate_center": baseline.center,
        "coefficients": baseline.beta,
        "offset_center": float(baseline.offset),
    }


def read_baseline(fields: Fields) -> CoxBaseline:
    """Read `write_baseline`."""
    time = fields.floats("time", None)
    center = fields.floats("covariate_center", None)
    return CoxBaseline(
        slots=Slots(time, fields.positions("stratum", len(time), _ANY_STRATUM)),
        cumhaz=fields.floats("cumulative_hazard", len(time) + 1),
        variance=fields.floats("variance", len(time) + 1),
        gradient=fields.floats("negative_gradient", len(time) + 1, None),
        center=center,
        beta=fields.floats("coefficients", len(center)),
        offset=fields.number("offset_center"),
    )

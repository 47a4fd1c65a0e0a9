"""The record of a Cox fit."""

from survformula._typing import FieldValue
from survformula.numerics.risksets import Slots
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.saving.records import FIT
from survformula.storage.layouts import ANY_POSITION, FLAG, NUMBER, Layout, choice, floats, header, positions
from survformula.storage.records import Supplied

from .baseline import CoxBaseline
from .fit import CoxFit
from .specification import TIES, CoxSpecification, Method
from .time_terms import TimeFunctions

FAMILY, VERSION = "cox", 2


def time_functions(inputs: Inputs, supplied: Supplied) -> TimeFunctions | None:
    """Ask for the user's ``tt=`` again, if the formula has such terms."""
    names = inputs.encoding.names_of("tt")
    return TimeFunctions.of(names, supplied.get("tt")) if names else None


def _fit(inputs: Inputs, method: Method, supplied: Supplied, **learned: FieldValue) -> CoxFit:
    return CoxFit(spec=CoxSpecification(inputs, method, time_functions(inputs, supplied)), **learned)


# The fields of this family, and of those that are built on it.
FIELDS = {
    **FIT,
    "method": Layout(Method, ties=choice(TIES), firth=FLAG).spread.of("spec.method"),
    "log_likelihood_at_zero": NUMBER.of("loglik_at_zero"),
    "score_statistic_at_zero": NUMBER.of("score_at_zero"),
}
RECORD = Layout(_fit, ("supplied",), **header(FAMILY, VERSION), **FIELDS)

_RUNNING = ("times", 1)  # a running sum ends in a row of zeros
BASELINE = Layout(
    CoxBaseline,
    slots=Layout(Slots, time=floats("times"), stratum=positions("times", ANY_POSITION)).spread,
    cumulative_hazard=floats(_RUNNING).of("cumhaz"),
    variance=floats(_RUNNING),
    negative_gradient=floats(_RUNNING, None).of("gradient"),
    covariate_center=floats("covariates").of("center"),
    coefficients=floats("covariates").of("beta"),
    offset_center=NUMBER.of("offset"),
)

"""The record of a Cox fit with a shared frailty."""

from survformula._typing import Array, FieldValue
from survformula.families.cox.specification import Method
from survformula.numerics.newton import Estimate
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.frailty.fit import Frailty
from survformula.regression.frailty.laws import LAWS
from survformula.regression.frailty.term import level_labels
from survformula.regression.saving.records import (
    ESTIMATE,
    FIT,
    check_size_of,
)
from survformula.storage.layouts import NUMBER, Inconsistent, Layout, choice, floats, header

from .fit import ConjugateFit, CoxFrailtyFit
from .normal.fit import NormalFit
from .specification import CoxFrailtySpecification

FAMILY, VERSION = "cox_frailty", 2


def _fit(
    inputs: Inputs, ties: str, law: str, joint: Estimate, loglik_without: float, log_frailties: Array,
    **learned: FieldValue,
) -> CoxFrailtyFit:  # fmt: skip
    spec = CoxFrailtySpecification(inputs, Method(ties, firth=False), None, law)
    check_size_of("estimate_with_log_theta", joint, len(spec.names) + spec.n_levels)
    if len(log_frailties) != len(level_labels(inputs.encoding)[-1]):
        raise Inconsistent("log_frailties", "must have an entry for each group")
    frailty, kind = (
        Frailty(law, joint, loglik_without, spec.n_levels),
        NormalFit if law == "lognormal" else ConjugateFit,
    )
    return kind(spec=spec, frailty=frailty, log_frailties=log_frailties, **learned)


RECORD = Layout(
    _fit,
    **header(FAMILY, VERSION),
    **FIT,
    ties=choice(("efron", "breslow")).of("spec.method.ties"),
    frailty_law=choice(LAWS).of("spec.law"),
    estimate_with_log_theta=ESTIMATE.inner.of("frailty.joint"),
    log_likelihood_without_frailty=NUMBER.of("frailty.loglik_without"),
    log_frailties=floats(None),
)

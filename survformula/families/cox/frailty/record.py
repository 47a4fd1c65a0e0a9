"""The record of a Cox fit with a shared frailty."""

from survformula.families.cox.specification import Method
from survformula.regression.frailty.fit import Frailty
from survformula.regression.frailty.laws import LAWS
from survformula.regression.frailty.term import level_labels
from survformula.regression.saving.records import read_estimate, read_inputs, write_estimate, write_fit
from survformula.storage.records import Fields, Record

from .fit import ConjugateFit, CoxFrailtyFit
from .normal.fit import NormalFit
from .specification import CoxFrailtySpecification

FAMILY, VERSION = "cox_frailty", 2


def write(fit: CoxFrailtyFit) -> Record:
    """Return the record of a fit."""
    return {
        **write_fit(fit, FAMILY, VERSION),
        "ties": fit.spec.method.ties,
        "frailty_law": fit.spec.law,
        "estimate_with_log_theta": write_estimate(fit.frailty.joint),
        "log_likelihood_without_frailty": float(fit.frailty.loglik_without),
        "log_frailties": fit.log_frailties,
    }


def read(fields: Fields) -> CoxFrailtyFit:
    """Read `write`."""
    inputs = fields.record("inputs", read_inputs)
    method = Method(fields.choice("ties", ("efron", "breslow")), firth=False)
    spec = CoxFrailtySpecification(inputs, method, None, fields.choice("frailty_law", LAWS))
    joint = read_estimate(fields, "estimate_with_log_theta", len(spec.names) + spec.n_levels)
    return (NormalFit if spec.law == "lognormal" else ConjugateFit)(
        spec=spec,
        estimate=read_estimate(fields, "estimate", len(spec.names)),
        notes=fields.texts("notes"),
        frailty=Frailty(spec.law, joint, fields.number("log_likelihood_without_frailty"), spec.n_levels),
        log_frailties=fields.floats("log_frailties", len(level_labels(inputs.encoding)[-1])),
    )

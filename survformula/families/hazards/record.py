"""The fields that the records of parametric, piecewise and discrete-time fits share."""

from dataclasses import replace
from typing import NamedTuple

from survformula._typing import Array
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.frailty.laws import LAWS
from survformula.regression.frailty.quadrature import NODES
from survformula.regression.saving.records import read_estimate, read_inputs, write_estimate, write_fit
from survformula.storage.records import Fields, Record

from .fit import HazardFit, Spec
from .fitting import make_fit
from .frailty_fit import HazardFrailtyFit


def write_hazard_fit(fit: HazardFit, family: str, version: int) -> Record:
    """Return the shared fields."""
    without_frailty = float(fit.loglik_without_frailty) if isinstance(fit, HazardFrailtyFit) else None
    return {
        **write_fit(fit, family, version),
        "baseline_columns": fit.spec.is_baseline,
        "column_reach": fit.spec.column_reach,
        "frailty_law": fit.spec.law,
        "quadrature_nodes": fit.spec.n_nodes if fit.spec.is_nested else None,
        "inner_estimate": write_estimate(fit.inner),
        "log_likelihood_without_frailty": without_frailty,
    }


class SharedFields(NamedTuple):
    """The leading fields of a `HazardSpecification`."""

    inputs: Inputs
    law: str | None
    is_baseline: Array
    column_reach: Array


def read_shared(fields: Fields) -> SharedFields:
    """Take those of the shared fields that say what the model is."""
    inputs = fields.record("inputs", read_inputs)
    design = inputs.encoding.design
    return SharedFields(
        inputs,
        fields.optional("frailty_law", lambda name: fields.choice(name, LAWS)),
        fields.flags("baseline_columns", len(design.names)),
        fields.floats("column_reach", len((inputs.encoding.row_design or design).names)),
    )


def read_hazard_fit(fields: Fields, spec: Spec) -> HazardFit[Spec]:
    """Take those that say what was learned."""
    without_frailty = fields.optional("log_likelihood_without_frailty", fields.number)
    if (without_frailty is None) != (spec.law is None):
        fields.refuse("log_likelihood_without_frailty", "must be given if and only if frailty_law is")
    n_nodes = fields.optional("quadrature_nodes", fields.integer)
    if n_nodes not in (NODES[:-1] if spec.is_nested else [None]):
        fields.refuse("quadrature_nodes", f"must be one of {NODES[:-1]} for nested effects, and otherwise null")
    spec = replace(spec, n_nodes=n_nodes or spec.n_nodes)
    estimate, inner = (read_estimate(fields, name, len(spec.names)) for name in ("estimate", "inner_estimate"))
    return make_fit(spec, estimate, inner, without_frailty, fields.texts("notes"))

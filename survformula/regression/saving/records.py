"""The parts of a saved fit that all families of regression share."""

from dataclasses import dataclass
from functools import partial
from itertools import filterfalse

import numpy as np
import pandas as pd

from survformula.formula.design.penalties import penalised_terms
from survformula.formula.facts import read_facts, write_facts
from survformula.formula.records import read_encoding, write_encoding
from survformula.formula.row_records import read_frame, read_rows, write_frame, write_rows
from survformula.numerics.newton import Estimate
from survformula.regression.fitting.fit import Fit
from survformula.regression.fitting.inputs import Inputs, Sample
from survformula.storage.records import Fields, Record
from survformula.storage.values import read_typed, write_value


def write_inputs(inputs: Inputs) -> Record:
    """Return the record of what a model read. Its ``rows`` and ``frame`` are null after ``remove_data``."""
    sample = None if inputs.source is None else inputs.sample
    return {
        "formula": inputs.formula,
        "encoding": write_encoding(inputs.encoding),
        "facts": write_facts(inputs.facts),
        "penalty_strengths": np.array(inputs.strengths, dtype=float),
        "rows": None if sample is None else write_rows(sample.data.as_given()),
        "frame": None if sample is None else write_frame(sample.frame),
    }


def read_inputs(fields: Fields) -> Inputs:
    """Read `write_inputs`."""
    encoding = fields.record("encoding", read_encoding)
    n_columns = len((encoding.row_design or encoding.design).names)
    data = fields.optional_record("rows", partial(read_rows, n_columns=n_columns))
    frame = fields.optional_record("frame", partial(read_frame, scope=encoding.scope))
    if (data is None) != (frame is None):
        fields.refuse("frame", "must be there if and only if the rows are")
    facts, sample = fields.record("facts", read_facts), None
    if data is not None and frame is not None:
        frame.sampling, frame.labels, frame.weight_columns = data.sampling, encoding.labels, encoding.weight_columns
        sample = Sample(data.with_weights_over(facts.mean_weight), frame)
    strengths = tuple(fields.floats("penalty_strengths", len(penalised_terms(encoding))).tolist())
    return Inputs(fields.text("formula"), encoding, facts, sample, strengths)


def write_estimate(estimate: Estimate) -> Record:
    """Return the record of where a search ended."""
    return {
        "parameters": estimate.params,
        "model_covariance": estimate.covariance,
        "log_likelihood": float(estimate.loglik),
        "estimable": estimate.estimable,
        "divergence": estimate.infinite,
        "converged": bool(estimate.converged),
        "iterations": int(estimate.iterations),
        "score_statistic": float(estimate.score_statistic),
    }


def read_estimate(fields: Fields, name: str, size: int) -> Estimate:
    """Take a `write_estimate` of so many parameters."""

    def read(own: Fields) -> Estimate:
        return Estimate(
            params=own.floats("parameters", size),
            covariance=own.floats("model_covariance", size, size),
            loglik=own.number("log_likelihood"),
            estimable=own.flags("estimable", size),
            infinite=own.floats("divergence", size),
            converged=own.flag("converged"),
            iterations=own.integer("iterations"),
            score_statistic=own.number("score_statistic"),
        )

    return fields.record(name, read)


def write_fit(fit: Fit, family: str, version: int) -> Record:
    """Return the fields that begin the record of any regression fit."""
    return {
        "family": family,
        "version": version,
        "inputs": write_inputs(fit.spec.inputs),
        "estimate": write_estimate(fit.estimate),
        "notes": list(fit.notes),
    }


@dataclass(frozen=True)
class Selection:
    """How the terms of a fit were chosen, and what that means for reading the fit."""

    steps: pd.DataFrame
    notes: list[str]


def write_selection(selection: Selection) -> Record:
    """Return the record of a stepwise selection."""
    return {"steps": write_value(selection.steps), "notes": list(selection.notes)}


def read_selection(fields: Fields) -> Selection:
    """Read `write_selection`."""
    return Selection(read_typed(fields, "steps", pd.DataFrame), fields.texts("notes"))


_OWN_ATTRIBUTES = {"model", "nobs", "n_events", "df_model", "df_resid", "converged", "cov_type", "scale", "k_constant"}


def _is_users(name: object) -> bool:
    return isinstance(name, str) and not name.startswith("_") and name not in _OWN_ATTRIBUTES


def write_user_attributes(attributes: dict[str, object]) -> object:
    """Return the record of those attributes of some results that the user attached."""
    return write_value({name: each for name, each in attributes.items() if _is_users(name)})


def read_user_attributes(fields: Fields) -> dict[str, object]:
    """Take the field that `write_user_attributes` wrote."""
    attributes = read_typed(fields, "user_attributes", dict)
    for name in filterfalse(_is_users, attributes):
        fields.refuse("user_attributes", f"cannot hold {name!r}")
    return attributes

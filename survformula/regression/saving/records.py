"""The parts of a saved fit that all families of regression share."""

from dataclasses import dataclass
from itertools import filterfalse

import numpy as np
import pandas as pd

from survformula._typing import Array, FieldValue
from survformula.formula.design.encoding import Encoding
from survformula.formula.design.penalties import penalised_terms
from survformula.formula.facts import FACTS, SampleFacts
from survformula.formula.frame import Frame
from survformula.formula.records import ENCODING
from survformula.formula.row_records import FRAME, ROWS
from survformula.formula.sample import SurvivalData
from survformula.numerics.newton import Estimate
from survformula.regression.fitting.inputs import Inputs, Sample
from survformula.storage.layouts import FLAG, INTEGER, NUMBER, TEXT, TEXTS, Inconsistent, Layout, flags, floats, typed
from survformula.storage.records import Fields
from survformula.storage.values import read_typed, write_value


@dataclass(frozen=True)
class Selection:
    """How the terms of a fit were chosen, and what that means for reading the fit."""

    steps: pd.DataFrame
    notes: list[str]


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


SELECTION = Layout(Selection, steps=typed(pd.DataFrame), notes=TEXTS)


def _inputs(
    formula: str,
    encoding: Encoding,
    facts: SampleFacts,
    strengths: Array,
    rows: SurvivalData | None,
    frame: Frame | None,
) -> Inputs:
    if (rows is None) != (frame is None):
        raise Inconsistent("frame", "must be there if and only if the rows are")
    sample = None
    if rows is not None and frame is not None:
        frame.sampling, frame.labels, frame.weight_columns = rows.sampling, encoding.labels, encoding.weight_columns
        sample = Sample(rows.with_weights_over(facts.mean_weight), frame)
    return Inputs(formula, encoding, facts, sample, tuple(strengths.tolist()))


def _fixed_by_encoding(encoding: Encoding) -> dict[str, FieldValue]:
    return {
        "scope": encoding.scope,
        "design columns": len(encoding.design.names),
        "row columns": len((encoding.row_design or encoding.design).names),
        "penalties": len(penalised_terms(encoding)),
    }


def _fixed_by_inputs(inputs: Inputs) -> dict[str, FieldValue]:
    data = inputs.rows if inputs.source else None
    return _fixed_by_encoding(inputs.encoding) | {"data": data} | ({} if data is None else {"fitted rows": len(data)})


# What a model read. Its rows and its frame are null after remove_data().
INPUTS = Layout(
    _inputs,
    formula=TEXT,
    encoding=ENCODING.inner.fixing(_fixed_by_encoding),
    facts=FACTS.inner,
    penalty_strengths=floats("penalties").of(lambda inputs: np.array(inputs.strengths, dtype=float), "strengths"),
    rows=ROWS.inner.or_null.of(lambda inputs: inputs.source and inputs.sample.data.as_given()),
    frame=FRAME.inner.or_null.of(lambda inputs: inputs.source and inputs.sample.frame),
)
# Where a search ended.
ESTIMATE = Layout(
    Estimate,
    parameters=floats("estimates").of("params"),
    model_covariance=floats("estimates", "estimates").of("covariance"),
    log_likelihood=NUMBER.of("loglik"),
    estimable=flags("estimates"),
    divergence=floats("estimates").of("infinite"),
    converged=FLAG,
    iterations=INTEGER,
    score_statistic=NUMBER,
)
# The fields that follow the header in the record of any regression fit.
FIT = {
    "inputs": INPUTS.inner.fixing(_fixed_by_inputs).of("spec.inputs"),
    "estimate": ESTIMATE.inner,
    "notes": TEXTS,
}


def check_size_of(name: str, estimate: Estimate, size: int) -> None:
    """Refuse an estimate that has not the model's number of parameters."""
    if len(estimate.params) != size:
        raise Inconsistent(name, f"has {len(estimate.params):,} parameters, which does not fit the other fields")

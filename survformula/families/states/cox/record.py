"""The record of a multi-state fit: that of a Cox fit, and its states."""

from survformula._typing import FieldValue
from survformula.families.cox import record as cox
from survformula.families.cox.specification import Method
from survformula.families.states.moves import STATE_OPTIONS, StateOptions
from survformula.regression.fitting.inputs import Inputs
from survformula.storage.layouts import TEXTS, Layout, floats, header, typed

from .fit import StatesFit
from .specification import StatesSpecification
from .transitions import Transitions

FAMILY, VERSION = "multi_state", 2


_TRANSITIONS = Layout(
    Transitions,
    states=typed(list, "states"),
    moves=floats("states", ("states", 1)).of("counts"),
    first_shares=floats("states"),
)


def _fit(
    inputs: Inputs, method: Method, options: StateOptions, common: list[str], transitions: Transitions,
    **learned: FieldValue,
) -> StatesFit:  # fmt: skip
    return StatesFit(spec=StatesSpecification(inputs, method, None, options, common, transitions), **learned)


RECORD = Layout(
    _fit,
    **header(FAMILY, VERSION),
    **cox.FIELDS,
    options=STATE_OPTIONS.spread.of("spec.options"),
    common_terms=TEXTS.of("spec.common"),
    transitions=_TRANSITIONS.spread.of("spec.transitions"),
)

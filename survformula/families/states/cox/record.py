"""The record of a multi-state fit: that of a Cox fit, and its states."""

from survformula.families.cox import record as cox
from survformula.families.states.moves import read_options, write_options
from survformula.regression.saving.records import read_inputs
from survformula.storage.records import Fields, Record

from .fit import StatesFit
from .specification import StatesSpecification
from .transitions import read_transitions, write_transitions

FAMILY, VERSION = "multi_state", 2


def write(fit: StatesFit) -> Record:
    """Return the record of a fit."""
    own = {
        **write_options(fit.spec.options),
        "common_terms": list(fit.spec.common),
        **write_transitions(fit.spec.transitions),
    }
    return {**cox.write(fit, FAMILY, VERSION), **own}


def read(fields: Fields) -> StatesFit:
    """Read `write`."""
    inputs = fields.record("inputs", read_inputs)
    own = read_options(fields), fields.texts("common_terms"), read_transitions(fields)
    return cox.read_fit(fields, StatesSpecification(inputs, cox.read_method(fields), None, *own), StatesFit)

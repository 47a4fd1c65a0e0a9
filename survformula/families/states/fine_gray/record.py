"""The record of a Fine-Gray fit: that of a Cox fit, and its cause."""

from survformula.families.cox import record as cox
from survformula.regression.saving.records import read_inputs
from survformula.storage.records import Fields, Record
from survformula.storage.values import read_value, write_value

from .fit import FineGrayFit
from .specification import BRESLOW, FineGraySpecification

FAMILY, VERSION = "fine_gray", 2


def write(fit: FineGrayFit) -> Record:
    """Return the record of a fit."""
    spec = fit.spec
    own = {
        "censored": write_value(spec.censored),
        "cause": write_value(spec.cause),
        "competing_events": spec.n_competing,
    }
    return {**cox.write(fit, FAMILY, VERSION), **own}


def read(fields: Fields) -> FineGrayFit:
    """Read `write`."""
    inputs = fields.record("inputs", read_inputs)
    if cox.read_method(fields) != BRESLOW:
        fields.refuse("ties", "must be Breslow's, without Firth's penalty")
    own = read_value(fields, "censored"), read_value(fields, "cause"), fields.integer("competing_events")
    return cox.read_fit(fields, FineGraySpecification(inputs, BRESLOW, None, *own), FineGrayFit)

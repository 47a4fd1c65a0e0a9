"""The record of a Fine-Gray fit: that of a Cox fit, and its cause."""

from survformula._typing import FieldValue, Level
from survformula.families.cox import record as cox
from survformula.families.cox.specification import Method
from survformula.regression.fitting.inputs import Inputs
from survformula.storage.layouts import INTEGER, VALUE, Inconsistent, Layout, header

from .fit import FineGrayFit
from .specification import BRESLOW, FineGraySpecification

FAMILY, VERSION = "fine_gray", 2


def _fit(
    inputs: Inputs, method: Method, censored: Level, cause: Level, n_competing: int, **learned: FieldValue
) -> FineGrayFit:
    if method != BRESLOW:
        raise Inconsistent("ties", "must be Breslow's, without Firth's penalty")
    return FineGrayFit(spec=FineGraySpecification(inputs, BRESLOW, None, censored, cause, n_competing), **learned)


RECORD = Layout(
    _fit,
    **header(FAMILY, VERSION),
    **cox.FIELDS,
    censored=VALUE.of("spec.censored"),
    cause=VALUE.of("spec.cause"),
    competing_events=INTEGER.of("spec.n_competing"),
)

"""The record of a fit of several events: that of a Cox fit, and how the rows were laid out."""

from survformula._typing import FieldValue
from survformula.families.cox import record as cox
from survformula.families.cox.fit import CoxFit
from survformula.families.cox.specification import Method
from survformula.formula.records import EXPRESSION
from survformula.formula.variables.expression import Expression
from survformula.regression.fitting.inputs import Inputs
from survformula.storage.layouts import FLAG, INTEGER, TEXT, Layout, Variants, choice, header
from survformula.storage.records import Supplied

from .schemes import Conditional, EventTypes, Marginal, Recurrent, Scheme
from .specification import EFFECTS, EventOptions, EventsSpecification

FAMILY, VERSION = "multiple_events", 2


_SCHEMES = {Marginal: "marginal", Conditional: "conditional", Recurrent: "recurrent"}
_SCHEME: Layout[Scheme] = Variants(
    "name",
    lambda scheme: _SCHEMES[type(scheme)],
    {
        "marginal": Layout(Marginal, complete=FLAG),
        "conditional": Layout(Conditional, timescale=choice(("total", "gap"))),
        "recurrent": Layout(Recurrent),
    },
)
_OPTIONS = Layout(EventOptions, scheme=_SCHEME.inner, effects=choice(EFFECTS), id_column=TEXT.or_null.of("id"))
_TYPES = Layout(
    EventTypes, event_type_term=TEXT.or_null.of("term"), event_number_column=TEXT.or_null.of("number_column")
)


def _fit(
    inputs: Inputs, method: Method, options: EventOptions, subject: Expression, n_subjects: int, types: EventTypes,
    supplied: Supplied, **learned: FieldValue,
) -> CoxFit:  # fmt: skip
    spec = EventsSpecification(
        inputs, method, cox.time_functions(inputs, supplied), options, subject, n_subjects, types
    )
    return CoxFit(spec=spec, **learned)


RECORD = Layout(
    _fit,
    ("supplied",),
    **header(FAMILY, VERSION),
    **cox.FIELDS,
    options=_OPTIONS.spread.of("spec.options"),
    subject=EXPRESSION.inner.of("spec.subject"),
    subjects=INTEGER.of("spec.n_subjects"),
    types=_TYPES.spread.of("spec.types"),
)

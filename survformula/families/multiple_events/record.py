"""The record of a fit of several events: that of a Cox fit, and how the rows were laid out."""

from survformula.families.cox import record as cox
from survformula.families.cox.fit import CoxFit
from survformula.formula.records import read_expression, write_expression
from survformula.regression.saving.records import read_inputs
from survformula.storage.records import Fields, Record

from .schemes import Conditional, EventTypes, Marginal, Recurrent, Scheme
from .specification import EFFECTS, EventOptions, EventsSpecification

FAMILY, VERSION = "multiple_events", 2


def write(fit: CoxFit, spec: EventsSpecification) -> Record:
    """Return the record of a fit."""
    return {
        **cox.write(fit, FAMILY, VERSION),
        "scheme": _write_scheme(spec.options.scheme),
        "effects": spec.options.effects,
        "id_column": spec.options.id,
        "subject": write_expression(spec.subject),
        "subjects": spec.n_subjects,
        "event_type_term": spec.types.term,
        "event_number_column": spec.types.number_column,
    }


def read(fields: Fields) -> tuple[CoxFit, EventsSpecification]:
    """Read `write`."""
    inputs = fields.record("inputs", read_inputs)
    scheme = fields.record("scheme", _read_scheme)
    spec = EventsSpecification(
        inputs=inputs,
        method=cox.read_method(fields),
        tt=cox.read_time_functions(fields, inputs),
        options=EventOptions(scheme, fields.choice("effects", EFFECTS), fields.optional("id_column", fields.text)),
        subject=fields.record("subject", read_expression),
        n_subjects=fields.integer("subjects"),
        types=EventTypes(
            fields.optional("event_type_term", fields.text), fields.optional("event_number_column", fields.text)
        ),
    )
    return cox.read_fit(fields, spec, CoxFit), spec


def _write_scheme(scheme: Scheme) -> Record:
    if isinstance(scheme, Marginal):
        return {"name": "marginal", "complete": scheme.complete}
    if isinstance(scheme, Conditional):
        return {"name": "conditional", "timescale": scheme.timescale}
    return {"name": "recurrent"}


def _read_scheme(fields: Fields) -> Scheme:
    name = fields.choice("name", ("marginal", "conditional", "recurrent"))
    if name == "marginal":
        return Marginal(fields.flag("complete"))
    if name == "conditional":
        return Conditional(fields.choice("timescale", ("total", "gap")))
    return Recurrent()

"""A model of several events for each subject, before it is fitted."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from survformula._errors import DataError, FormulaError
from survformula._typing import TableLike, UserObject
from survformula.families.cox.specification import CoxSpecification, Method
from survformula.families.cox.time_terms import read_time_functions
from survformula.formula.design.compact import compact_matrix
from survformula.formula.design.encoding import NewData, assemble, baseline_design, learn_codings
from survformula.formula.frame import Frame
from survformula.formula.history import History, read_history, subject_expression
from survformula.formula.variables.expression import Expression
from survformula.formula.variables.tables import Table
from survformula.regression.fitting.inputs import Inputs

from . import event_types
from .schemes import EventTypes, Scheme

EFFECTS = ("common", "event_specific")


class EventOptions(NamedTuple):
    """What the user chose, beyond the options of a Cox model."""

    scheme: Scheme
    effects: str
    id: str | None


@dataclass(frozen=True, eq=False)
class EventsSpecification(CoxSpecification):
    """``subject`` is what identifies one in the data."""

    options: EventOptions
    subject: Expression
    n_subjects: int
    types: EventTypes

    @classmethod
    def of(cls, formula: str, frame: Frame, method: Method, tt: UserObject, options: EventOptions) -> Self:
        """Arrange the rows by the scheme, and encode them."""
        edited = frame.editable()
        subject = subject_expression(edited, options.id, options.scheme.model)
        history = read_history(edited, subject)
        n_subjects = len(np.unique(history.by_row(history.subject)[edited.rows]))
        types = options.scheme.arrange(edited, history)
        functions = read_time_functions(edited, tt) or None
        design, coded = baseline_design(edited)
        if options.effects == "event_specific" and types.term:
            if functions:
                raise FormulaError("tt() terms need effects='common'. Write x:strata(type) for the other terms.")
            codings, type_codes = learn_codings(edited, [(types.term,)])
            design = event_types.by_event(design, codings[types.term])
            coded |= type_codes
        inputs = Inputs.of(
            formula, frame, edited, *assemble(edited, design, compact_matrix(design, coded, len(edited.rows)))
        )
        return cls(inputs, method, functions, options, subject, n_subjects, types)

    def rebuilt(self, formula: str, frame: Frame) -> Self:
        return self.of(formula, frame, self.method, self.tt, self.options)

    @property
    def has_model_variance(self) -> bool:
        """A subject's events are not independent."""
        return False

    def columns_of(self, term: tuple[str, ...]) -> list[int]:
        """With event-specific effects, each term is crossed with the type of event."""
        return super().columns_of(term) or super().columns_of((*term, str(self.types.term)))

    def rows_of_curves(self, newdata: TableLike) -> NewData:
        return super().rows_of_curves(newdata) if self.types.number_column is None else self.new_rows(newdata)

    def rows_of_predictors(self, newdata: TableLike) -> NewData:
        return super().rows_of_predictors(newdata) if self.types.number_column is None else self.new_rows(newdata)

    def new_rows(self, newdata: TableLike, with_times: bool = False) -> NewData:
        """New rows without an event number get one from their subject's history, as the fitted rows did."""
        column = self.types.number_column
        if newdata is None or column is None or column in (table := Table(newdata)).names:
            return super().new_rows(newdata, with_times)
        encoding, scheme = self.inputs.encoding, self.options.scheme
        needed = {name for part in (self.subject, *encoding.response.values()) for name in part.columns}
        if not needed <= set(table.names):
            raise DataError(f"newdata needs a column {column!r}: 1 for a first event, 2 for a second.")
        history = History.read(table, self.subject, encoding.response, encoding.scope, encoding.event_code)
        new = encoding.encode(table.to_frame().assign(**{column: history.by_row(scheme.numbers(history))}), with_times)
        scheme.retime(new, history)
        return new

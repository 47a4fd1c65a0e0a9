"""Build a model frame: evaluate every variable, and then drop the rows that cannot be used."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError, NoRowsError, choose, count_of, warn
from survformula._typing import Array, TableLike, UserObject

from . import response as surv
from . import term_checks
from .frame import FormulaSupport, Frame, PartitionRules, RowOptions
from .labels import Labels
from .response import Outcome
from .selection import Subset, read_subset, read_weights
from .states import has_moved
from .survey.design import SurveyDesign, columns_of
from .survey.reading import checked_design, read_design
from .syntax.formula import Atom, columns_used, parse
from .syntax.tokens import tokenize
from .tallies import TRANSPORT_ZEROS, UNMATCHED, outcome_tallies, tally_notes
from .variables.expression import Evaluated, Expression
from .variables.tables import Table
from .variables.text import look_alike_notes

# Above this many repeated rows, knots and centres are learned from the rows as they are listed.
_MOST_REPEATS = 20_000_000
MISSING, UNDECIDED, ZERO_WEIGHTS = "missing values", "missing values in subset=", "zero weights"  # reasons for a loss


def build_frame(
    formula: str, data: TableLike, options: RowOptions, support: FormulaSupport, caller: Mapping[str, UserObject]
) -> Frame:
    """Evaluate a formula on a whole table."""
    frame = build_part(formula, data, options, support, caller)
    frame.notes += tally_notes(frame.tallies, frame.event_code)
    return frame


def build_part(
    formula: str,
    data: TableLike,
    options: RowOptions,
    support: FormulaSupport,
    caller: Mapping[str, UserObject],
    rules: PartitionRules | None = None,
) -> Frame:
    """Evaluate a formula on some of the data's rows. The notes that need them all are left as tallies."""
    choose("missing", options.missing, ("drop", "raise"))
    table = Table(data)
    if not len(table):
        raise NoRowsError("The data have no rows.")
    reserved = [name for name in (options.weights, options.freq_weights) if isinstance(name, str)]
    reserved += [] if options.design is None else columns_of(checked_design(options.design))
    parsed = parse(formula, [name for name in table.names if isinstance(name, str)], reserved)
    term_checks.check_specials(parsed, support)
    frame = Frame(parsed, _with_caller_vectors(table, formula, caller), options.timefix)
    frame.labels = Labels.read(options.labels, data)
    of_design = None if options.design is None else options.design.weights
    frame.weight_columns = [
        name for name in (options.weights, options.freq_weights, of_design) if isinstance(name, str)
    ]
    try:
        _Builder(frame, options, support, caller, rules).run()
    except NoRowsError as error:
        error.losses, error.tallies = frame.losses, frame.tallies
        raise
    return frame


def _with_caller_vectors(table: Table, formula: str, caller: Mapping[str, UserObject]) -> Table:
    """Treat the caller's own vectors as columns, as R and statsmodels do."""
    tokens = tokenize(formula)
    after = [token.text for token in tokens[1:]] + [""]
    names = {
        t.text for t, following in zip(tokens, after, strict=True) if t.kind == "name" and following not in ("(", "=")
    }
    vectors = {
        name: table.in_order(value, name)
        for name in sorted(names - table.name_set)
        if isinstance(value := caller.get(name), pd.Series | np.ndarray | list) and np.shape(value) == (len(table),)
    }
    return table.with_columns(vectors) if vectors else table


def _with_gaps(variable: Evaluated) -> Evaluated:
    return Evaluated(variable.with_gaps().value, None)


class _Builder:
    """Fills in a `Frame`."""

    def __init__(
        self,
        frame: Frame,
        options: RowOptions,
        support: FormulaSupport,
        caller: Mapping[str, UserObject],
        rules: PartitionRules | None,
    ) -> None:
        self.frame, self.options, self.support, self.caller, self.rules = frame, options, support, caller, rules
        self.subset = None if options.subset is None else self._read_subset()
        frame.chosen = None if self.subset is None else self.subset.rows
        self.table = frame.table if frame.chosen is None else frame.table.take(frame.chosen)
        if not len(self.table):
            raise NoRowsError("subset= selects no rows.")
        self.weights = {
            option: read_weights(value, option, self.table)
            for option in ("weights", "freq_weights")
            if (value := getattr(options, option)) is not None
        }
        if options.design is not None:
            self._read_design(options.design)

    def run(self) -> None:
        frame = self.frame
        parts = self._evaluate_response()
        variables = self._evaluate_variables()
        self._point_out(parts, variables)
        if self.support.keeps_gaps:
            variables = {
                name: each if frame.parsed.atoms[name].special else _with_gaps(each) for name, each in variables.items()
            }
        keep = self._without_zero_weights(self._complete_rows(parts, variables))
        frame.outcome = self._outcome(parts, keep)
        keep = self._without_empty_intervals(keep)
        self._count_unmatched(parts, variables, keep)
        mask = None if keep.all() else keep
        frame.values = {name: variable.on(mask) for name, variable in variables.items()}
        frame.weights = {option: values[keep] for option, values in self.weights.items()}
        frame.rows = np.flatnonzero(keep) if frame.chosen is None else frame.chosen[keep]
        frame.index = self.table.index if mask is None else self.table.index[mask]

    def _read_design(self, design: SurveyDesign) -> None:
        """Read the design on the whole table, so that the rows left out still count their PSUs."""
        frame = self.frame
        term_checks.check_design(design, frame.parsed, self.options)
        frame.sampling, weights = read_design(design, frame.table, frame.notes)
        self.weights["weights"] = weights if frame.chosen is None else weights[frame.chosen]

    def _read_subset(self) -> Subset:
        frame = self.frame
        subset = read_subset(self.options.subset, frame.table, self.caller, is_partition=self.rules is not None)
        frame.notes += map(warn, subset.cautions)
        frame.tallies[UNMATCHED, "subset="] = subset.n_unmatched
        if subset.undecided is not None:
            rows = count_of(subset.undecided.sum(), "row")
            if self.options.missing == "raise":
                raise DataError(f"subset= is missing in {rows}. Decide them with is.na(), or pass missing='drop'.")
            frame.losses[UNDECIDED] = int(subset.undecided.sum())
            frame.notes.append(f"{rows} dropped for {UNDECIDED}.")
        return subset

    # Evaluating

    def _read(self, text: str) -> Expression:
        return Expression.read(text, self.table, self.frame.scope, self.caller)

    def _value(self, expression: Expression, repeats: Array | None = None) -> Evaluated:
        if self.rules is None:
            return expression.learn(self.table, self.frame.scope, repeats)
        return expression.evaluate(self.table, self.frame.scope)

    def _evaluate_response(self) -> dict[str, Evaluated]:
        arguments = surv.surv_arguments(self.frame.parsed.response)
        if ("upper" in arguments or "observed" in arguments) and not self.support.interval_censoring:
            raise FormulaError(
                f"{self.support.model} cannot use the left- or interval-censored response "
                f"{self.frame.parsed.response_name}. Use AFT or ParametricPH."
            )
        self.frame.response = {role: self._read(text) for role, text in arguments.items()}
        parts = {role: self._value(part) for role, part in self.frame.response.items()}
        if (states := self.support.states) is None:
            return parts
        if "event" not in parts:
            raise FormulaError(
                f"{self.support.model} needs Surv(time, event), where event is the cause or the state entered."
            )
        whole = parts["event"] if self.subset is None else self._on_whole_table("event")
        self.frame.censored = states.censored_value(whole.value, self.frame.response["event"].name, self.frame.notes)
        return parts | {"event": self._as_moves(parts["event"])}

    def _as_moves(self, part: Evaluated) -> Evaluated:
        return part if self.frame.censored is None else replace(part, value=has_moved(part.value, self.frame.censored))

    def _evaluate_variables(self) -> dict[str, Evaluated]:
        frame = self.frame
        for atom in frame.parsed.atoms.values():
            if (text := term_checks.variable_text(atom)) and not self._defer(atom, text):
                frame.expressions[atom.name] = self._read(text)
            if atom.special == "frailty" and "theta" in atom.call.named:
                frame.scope.capture(atom.call.named["theta"], False, self.caller)
        self._centre_splines()
        counts = np.nan_to_num(self.weights.get("freq_weights", np.array([np.inf])), posinf=_MOST_REPEATS)
        repeats = counts.astype(int) if 0 < counts.sum() < _MOST_REPEATS else None
        return {
            name: self._value(each, repeats) for name, each in frame.expressions.items() if name not in frame.deferred
        }

    def _defer(self, atom: Atom, text: str) -> bool:
        """Read a function of the model's own variable, if that is what this is."""
        own = self.support.deferred
        if own is None or own not in (columns := columns_used(text, {*self.table.name_set, own})):
            return False
        if len(columns) > 1 or atom.special:
            raise FormulaError(
                f"{atom.name} cannot use {own!r}, which the model adds. Interact with it, as in {own}:x."
            )
        self.frame.expressions[atom.name] = Expression.read(text, Table({own: []}), self.frame.scope, self.caller)
        self.frame.deferred.append(atom.name)
        return True

    def _centre_splines(self) -> None:
        """Centre ``cr`` and ``cc`` where their columns would add up to the intercept; elsewhere they are patsy's."""
        frame = self.frame
        main_effects = [term[0] for term in frame.parsed.terms if len(term) == 1] if frame.parsed.intercept else []
        for name in main_effects:
            if name in frame.expressions and frame.expressions[name].centre_spline(frame.scope):
                frame.notes.append(f"{name} is centred, as with constraints='center', so that it can be estimated.")

    def _point_out(self, parts: dict[str, Evaluated], variables: dict[str, Evaluated]) -> None:
        """Say what the formula or the columns hold that may not be what was meant."""
        frame, everything = self.frame, [*parts.values(), *variables.values()]
        cautions = [*frame.parsed.cautions, *(caution for each in everything for caution in each.cautions)]
        cautions += [] if self.support.rows_are_cells else term_checks.follow_up_cautions(frame)
        cautions += term_checks.long_id_cautions(frame.parsed, dict(variables))
        frame.notes += map(warn, cautions)
        frame.notes += [note for each in everything for note in each.notes]
        for name in frame.compared_text():  # status == "dead" would take "Dead" for censored
            frame.notes += look_alike_notes(name, self.table.column(name).dropna().unique().tolist())
        frame.tallies.update({(TRANSPORT_ZEROS, name): n for name, n in frame.table.transport_zeros().items()})

    # Dropping rows

    def _named(self, parts: dict[str, Evaluated], variables: dict[str, Evaluated]) -> dict[str, Evaluated]:
        return {**{self.frame.response[role].name: part for role, part in parts.items()}, **variables}

    def _complete_rows(self, parts: dict[str, Evaluated], variables: dict[str, Evaluated]) -> Array:
        """Return the one mask over everything that the formula and the weights give."""
        named = self._named({role: part for role, part in parts.items() if role not in ("lower", "upper")}, variables)
        present = {name: each.present for name, each in named.items() if each.present is not None}
        present |= {f"{option}=": ~np.isnan(values) for option, values in self.weights.items()}
        if "lower" in parts and parts["lower"].present is not None and parts["upper"].present is not None:
            present["both limits"] = parts["lower"].present | parts["upper"].present
        keep = np.all([np.ones(len(self.table), dtype=bool), *present.values()], axis=0)
        if "event" in parts:
            self._count_outcomes(parts["event"], keep)
        if not keep.all():
            self._report_missing(keep, present)
        for name, each in named.items():
            if each.n_undefined:
                rows = count_of(each.n_undefined, "row")
                self.frame.notes.append(warn(f"{name} is undefined in {rows}; such rows are dropped as missing."))
        return keep

    def _count_outcomes(self, event: Evaluated, keep: Array) -> None:
        """Count the outcomes of the rows that are kept, and of those lost to gaps, if any may be."""
        undecided = None if self.subset is None else self.subset.undecided
        if undecided is not None:
            self.frame.tallies.update(outcome_tallies(self._on_whole_table("event"), None, undecided))
        if undecided is not None or self.rules is not None or not keep.all():
            self.frame.tallies.update(outcome_tallies(event, keep, ~keep))

    def _on_whole_table(self, role: str) -> Evaluated:
        return self._as_moves(self.frame.response[role].learn(self.frame.table, self.frame.scope))

    def _count_unmatched(self, parts: dict[str, Evaluated], variables: dict[str, Evaluated], keep: Array) -> None:
        for name, each in self._named(parts, variables).items():
            if each.unmatched is not None:
                self.frame.tallies[UNMATCHED, name] = int(each.unmatched[keep].sum())

    def _report_missing(self, keep: Array, present: dict[str, Array]) -> None:
        where = ", ".join(f"{name} ({(~rows).sum():,})" for name, rows in present.items() if not rows.all())
        dropped = count_of((~keep).sum(), "row")
        if self.options.missing == "raise":
            raise DataError(f"Values are missing in {dropped}: {where}. Fill them in, or pass missing='drop'.")
        self.frame.losses[MISSING] = int((~keep).sum())
        if not keep.any():
            raise NoRowsError(f"No row is complete. Values are missing in {where}.")
        self.frame.notes.append(f"{dropped} dropped for missing values in {where}.")

    def _without_zero_weights(self, keep: Array) -> Array:
        for option, values in self.weights.items():
            if (zero := keep & (values == 0)).any():
                keep = keep & ~zero
                self.frame.losses[ZERO_WEIGHTS] += int(zero.sum())
                self.frame.notes.append(f"{count_of(zero.sum(), 'row')} dropped where {option}= is zero.")
            if not keep.any():
                raise NoRowsError(f"{option}= is zero in every complete row.")
        return keep

    # The outcome

    def _outcome(self, parts: dict[str, Evaluated], keep: Array) -> Outcome:
        frame, mask = self.frame, None if keep.all() else keep
        for role in {"event", "observed"} & set(parts):
            name = frame.response[role].name
            whole = parts[role] if self.subset is None else self._on_whole_table(role)
            frame.event_code = surv.event_code(parts[role].on(mask), name, whole.value)
            frame.event_code = (self.rules and self.rules.event_code) or frame.event_code
            if frame.event_code == 2:
                frame.notes.append(f"{name} is read in R's coding: 1 is censored and 2 is an event.")
        outcome = surv.read_outcome(frame.response, parts, mask, frame.event_code, self.table.index)
        frame.notes += outcome.notes
        surv.refuse_extreme(max(-outcome.stop.min(), outcome.stop.max()), frame.parsed.response_name)
        if outcome.start is not None and (size := np.abs(outcome.start).max()) > 1:
            surv.refuse_extreme(size, frame.response["start"].name)
        if (ties := self.rules.ties if self.rules else None) or (self.options.timefix and outcome.upper is None):
            if outcome.start is None:
                [outcome.stop] = surv.tie_near_times(outcome.stop, ties=ties)
            else:
                outcome.start, outcome.stop = surv.tie_near_times(outcome.start, outcome.stop, ties=ties)
        return outcome

    def _without_empty_intervals(self, keep: Array) -> Array:
        frame, outcome = self.frame, self.frame.outcome
        if outcome.start is None or not (empty := outcome.stop <= outcome.start).any():
            return keep
        start, stop = frame.response["start"].name, frame.response["stop"].name
        frame.losses[f"{stop} equal to {start}"] = int(empty.sum())
        if empty.all():
            raise NoRowsError(f"{stop!r} equals {start!r} in every row, so nobody is ever at risk.")
        frame.notes.append(
            warn(
                f"{count_of(empty.sum(), 'row')} with {count_of(outcome.event[empty].sum(), 'event')} dropped "
                f"because {stop} equals {start}. To keep such a row, start it a little earlier or end it later."
            )
        )
        frame.outcome = Outcome(outcome.stop[~empty], outcome.event[~empty], outcome.start[~empty])
        keep = keep.copy()
        keep[np.flatnonzero(keep)[empty]] = False
        return keep

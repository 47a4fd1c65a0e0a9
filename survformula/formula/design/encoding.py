"""From a model frame to arrays, and the learned encoding that turns new data into the same columns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError, check_size
from survformula._typing import Array, Level, TableLike
from survformula.formula.frame import Frame
from survformula.formula.labels import Labels
from survformula.formula.response import Outcome, read_outcome
from survformula.formula.sample import SurvivalData
from survformula.formula.syntax.formula import STRUCTURAL
from survformula.formula.variables.expression import Evaluated, Expression
from survformula.formula.variables.factors import Factor, as_factor, crossed, shown_levels
from survformula.formula.variables.gaps import Value
from survformula.formula.variables.scope import Scope
from survformula.formula.variables.tables import Table
from survformula.numerics.coded import Matrix, dense

from .coding import Coding, as_numbers, learn_coding, numeric_category_notes, observed_factor
from .compact import compact_matrix
from .groups import Subgroups, frailty_groups
from .layout import Design, lay_out

_CELLS_PER_PART = 2**22


@dataclass
class NewData:
    """New rows, encoded. The arrays cover the ``complete`` rows alone."""

    index: pd.Index
    complete: Array
    X: Matrix
    offset: Array
    strata: Array | None
    outcome: Outcome | None
    is_fitted: bool = False
    exposure: Array | None = None  # the person-time of a table's cells

    @classmethod
    def fitted(cls, data: SurvivalData) -> "NewData":
        """Return the fitted rows."""
        outcome = Outcome(data.stop, data.event, data.start, data.upper)
        return cls(
            data.index, np.ones(len(data), dtype=bool), data.X, data.offsets, data.strata, outcome, True, data.exposure
        )

    def part(self, rows: slice | Array) -> tuple[Array, Array, Array | None]:
        """Return the design, offset and strata of some of the complete rows."""
        return dense(self.X[rows]), self.offset[rows], None if self.strata is None else self.strata[rows]

    def by_parts(self, compute: Callable[[Array, Array, Array | None], Array]) -> Array:
        """Return ``compute(*part)`` of all the complete rows, without their whole design being in memory at once."""
        step = max(_CELLS_PER_PART // max(self.X.shape[1], 1), 1)
        return np.concatenate(
            [compute(*self.part(slice(first, first + step))) for first in range(0, len(self.X) or 1, step)]
        )

    def spread(self, values: Array) -> Array:
        """Return values for all rows, with NaN for the incomplete ones."""
        if self.complete.all():
            return values
        out = np.full((len(self.complete), *values.shape[1:]), np.nan)
        out[self.complete] = values
        return out


@dataclass
class Encoding:
    """Everything that a formula learned from the fitted data. It holds no rows."""

    response_name: str
    response: dict[str, Expression]
    event_code: int
    expressions: dict[str, Expression]
    specials: dict[str, str]  # the kind of each special term, by name
    scope: Scope
    design: Design
    strata_levels: list[Level] = field(default_factory=list)
    group_levels: list[Level] = field(default_factory=list)
    cluster_levels: list[Level] = field(default_factory=list)
    row_design: Design | None = None  # what rows are encoded as, if the design has the period in it too
    subgroups: list[Subgroups] = field(default_factory=list)  # the levels within the frailty groups
    labels: Labels = field(default_factory=Labels)
    weight_columns: list[str] = field(default_factory=list)

    def names_of(self, kind: str) -> list[str]:
        """Return the special terms of one kind."""
        return [name for name, special in self.specials.items() if special == kind]

    def lacks_strata(self, data: TableLike) -> bool:
        """Say whether new data have none of the columns that the strata need."""
        needed = {column for name in self.names_of("strata") for column in self.expressions[name].columns}
        return bool(needed) and needed.isdisjoint(Table(data).names)

    def encode(self, data: TableLike, with_times: bool = False) -> NewData:
        """Encode new data as the fitted data were, on request with their times. No event column is needed."""
        return self._encoded(Table(data), {}, with_times)

    def in_each_stratum(self, data: TableLike, n_strata: int | None = None) -> NewData:
        """Encode each row of new data once for every stratum, or for so many of them."""
        table, names, levels = Table(data), self.names_of("strata"), self.strata_levels[:n_strata]
        check_size(
            len(table) * len(levels) * (1 + len(self.design.names)), "Each row in each stratum", "Name the strata."
        )
        row, stratum = np.divmod(np.arange(len(table) * len(levels)), len(levels))
        parts = [levels] if len(names) == 1 else zip(*cast(list[tuple], levels), strict=True)
        factors = (as_factor(pd.Series(list(part), dtype=object)) for part in parts)
        given = {
            name: Evaluated(Factor(each.codes[stratum], each.levels)) for name, each in zip(names, factors, strict=True)
        }
        labels = [table.index.to_flat_index()[row], pd.Index(shown_levels(levels))[stratum]]
        index = pd.MultiIndex.from_arrays(labels, names=[table.index.name or "row", "stratum"])
        return replace(self._encoded(table.take(row), given, with_times=False), index=index)

    def _encoded(self, table: Table, given: dict[str, Evaluated], with_times: bool) -> NewData:
        design = self.row_design or self.design
        needed = dict.fromkeys([*design.codings, *self.names_of("strata"), *self.names_of("offset")])
        values = given | {
            name: self.expressions[name].evaluate(table, self.scope) for name in needed if name not in given
        }
        parts = {
            role: part.evaluate(table, self.scope)
            for role, part in self.response.items()
            if with_times and role != "event"
        }
        required = [*values.values(), *(part for role, part in parts.items() if role not in ("lower", "upper"))]
        complete = _complete(required, len(table))
        n_rows, mask = int(complete.sum()), None if complete.all() else complete
        if not n_rows:
            strata = np.empty(0, dtype=np.intp) if self.strata_levels else None
            nothing = Outcome(np.empty(0), np.empty(0, dtype=bool))
            return NewData(table.index, complete, np.empty((0, len(design.names))), np.empty(0), strata, nothing)
        coded = {name: coding.encode(values[name].on(mask)) for name, coding in design.codings.items()}
        offset = total_offset({name: values[name].on(mask) for name in self.names_of("offset")})
        return NewData(
            table.index,
            complete,
            compact_matrix(design, coded, n_rows),
            np.zeros(n_rows) if offset is None else offset,
            self._strata_codes(values, mask),
            read_outcome(self.response, parts, mask, self.event_code, table.index) if parts else None,
        )

    def _strata_codes(self, values: dict[str, Evaluated], mask: Array | None) -> Array | None:
        if not (names := self.names_of("strata")):
            return None
        strata = crossed([as_factor(values[name].on(mask)) for name in names])
        return strata.matched(self.strata_levels, " + ".join(names))


def _complete(values: Iterable[Evaluated], n_rows: int) -> Array:
    return np.all([np.ones(n_rows, dtype=bool), *(v.present for v in values if v.present is not None)], axis=0)


def total_offset(values: dict[str, Value]) -> Array | None:
    """Add up the ``offset()`` terms, if there are any."""
    parts = [as_numbers(value, name) for name, value in values.items()]
    if any(part.ndim > 1 and part.shape[1] > 1 for part in parts):
        raise FormulaError(f"{' + '.join(values)} must give one column.")
    return np.sum([part.ravel() for part in parts], axis=0) if parts else None


def special_factor(frame: Frame, kind: str) -> Factor | None:
    """Return the groups that the special terms of one kind define."""
    names = [atom.name for atom in frame.parsed.specials(kind) if atom.name in frame.values]
    if kind == "strata":
        factors = [observed_factor(frame.values[name], name, frame.notes) for name in names]
    else:  # unused categories of an id are no news
        factors = [observed_factor(frame.values[name], name, []) for name in names]
    return crossed(factors) if factors else None


def covariate_terms(frame: Frame) -> list[tuple[str, ...]]:
    """Return the terms that have a covariate in them."""
    atoms = frame.parsed.atoms
    return [term for term in frame.parsed.terms if any(atoms[name].special not in STRUCTURAL for name in term)]


def single_strata(frame: Frame) -> tuple[str, ...]:
    """Return the ``strata()`` term, or an empty one, for a model in which strata have parameters."""
    names = tuple(atom.name for atom in frame.parsed.specials("strata"))
    if len(names) > 1:
        raise FormulaError(f"This model takes one strata() term. Join {' and '.join(names)}, as in strata(a, b).")
    return names


def encode(frame: Frame) -> tuple[SurvivalData, Encoding]:
    """Return the arrays for a model whose baseline absorbs the intercept and the strata."""
    design, coded = baseline_design(frame)
    return assemble(frame, design, compact_matrix(design, coded, len(frame.rows)))


def baseline_design(frame: Frame) -> tuple[Design, dict[str, Array]]:
    """Return the design of `encode`, and the level codes or numbers that fill it."""
    terms = covariate_terms(frame)
    codings, coded = learn_codings(frame, terms)
    return lay_out(terms, codings, [(), *((atom.name,) for atom in frame.parsed.specials("strata"))]), coded


def learn_codings(frame: Frame, terms: list[tuple[str, ...]]) -> tuple[dict[str, Coding], dict[str, Array]]:
    """Return the coding of each variable of the terms, and its level codes or numbers."""
    counts = frame.weights.get("freq_weights")
    n_subjects = len(frame.rows) if counts is None else counts.sum()
    names = dict.fromkeys(name for term in terms for name in term)
    codings, coded = {}, {}
    for name in names:
        value, is_strata = frame.values[name], frame.parsed.atoms[name].special == "strata"
        codings[name], coded[name] = learn_coding(value, name, n_subjects, frame.notes, is_strata)
        if (atom := frame.parsed.atoms[name]).special == "ridge" and len(atom.call.positional) == codings[name].width:
            codings[name].parts = atom.call.positional
        if frame.expressions[name].text is None:
            frame.notes += numeric_category_notes(value, name)
    return codings, coded


def _check_within_psus(data: SurvivalData, encoding: Encoding) -> None:
    """A design's PSUs are the independent units, so no cluster or frailty group may lie in two of them."""
    if (sampling := data.sampling) is None or (data.cluster is None and data.group is None):
        return
    psu = sampling.psu[data.rows]
    if sampling.replicate_factors is not None:  # the rows that every replicate treats alike stand for a PSU
        psu = np.unique(sampling.replicate_factors[psu].round(3), axis=0, return_inverse=True)[1]
    for kind, codes in (("cluster", data.cluster), ("frailty", data.group)):
        if codes is not None and (split := pd.Series(psu).groupby(codes).nunique() > 1).any():
            remedy = f"If its labels start afresh in each PSU, write {kind}(interaction(psu, id))."
            if len(sampling.stratum) == len(sampling.psu) and sampling.replicate_factors is None:
                remedy = "The design takes each row for a PSU; name the unit that was drawn in psu=."
            raise DataError(
                f"Each group of {encoding.names_of(kind)[0]} must lie within one PSU of the design, and "
                f"{split.sum():,} do not. {remedy}"
            )


def assemble(frame: Frame, design: Design, X: Matrix) -> tuple[SurvivalData, Encoding]:
    """Put a design matrix together with the outcome and the special terms."""
    if len(set(design.names)) < len(design.names):
        repeated = pd.Index(design.names)[pd.Index(design.names).duplicated()][0]
        raise DataError(f"Two columns are both named {repeated}. Give the column's values one type.")
    strata, cluster = (special_factor(frame, kind) for kind in ("strata", "cluster"))
    frailty_terms, group, subgroups, subgroup = frailty_groups(frame)
    outcome = frame.outcome
    data = SurvivalData(
        X,
        outcome.stop,
        outcome.event,
        frame.rows,
        frame.index,
        outcome.start,
        outcome.upper,
        offset=total_offset({atom.name: frame.values[atom.name] for atom in frame.parsed.specials("offset")}),
        strata=None if strata is None else strata.codes,
        cluster=None if cluster is None else cluster.codes,
        group=None if group is None else group.codes,
        weights=frame.weights.get("weights"),
        counts=frame.weights.get("freq_weights"),
        subgroup=subgroup,
        sampling=frame.sampling,
    )
    specials = {atom.name: atom.special for atom in frame.parsed.atoms.values() if atom.special}
    for term in frailty_terms[1:]:  # so that they run from the outermost in
        specials[term] = specials.pop(term)
    encoding = Encoding(
        frame.parsed.response_name,
        frame.response,
        frame.event_code,
        frame.expressions,
        specials,
        frame.scope,
        design,
        [] if strata is None else strata.levels,
        [] if group is None else group.levels,
        [] if cluster is None else cluster.levels,
        subgroups=subgroups,
        labels=frame.labels,
        weight_columns=frame.weight_columns,
    )
    _check_within_psus(data, encoding)
    return data, encoding

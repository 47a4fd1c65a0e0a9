"""Levels whose rows all lie in one independent unit.

The influence of such a level's rows on its own coefficient adds up to zero within that unit. So the sandwich leaves out
the level's own variance, and a single row or village would seem to be known with certainty.
"""

from collections.abc import Iterator

import numpy as np

from survformula._errors import listing, warn
from survformula._typing import Array
from survformula.formula.design.wording import Wording
from survformula.formula.variables.factors import level_text
from survformula.inference.units import Units

from .specification import Specification

_FIRST_ROWS = 50  # among which nearly every measurement shows a third value


def in_one_unit(spec: Specification, units: Units) -> tuple[Array | None, list[str]]:
    """Mark the parameters that compare a level in one unit, and warn of them. Without any, the marks are None."""
    encoding, marks, named = spec.inputs.encoding, np.zeros(len(spec.names), dtype=bool), []
    wording = Wording(encoding.design, encoding.labels, left_out=spec.sections)
    for variable, codes, labels in _levels(spec):
        unit = np.arange(len(codes)) if units.codes is None else units.codes
        if not (lone := _lone(codes, unit, len(labels))):
            continue
        for term in (term for term in encoding.design.terms if variable in term.variables and term.stop <= len(marks)):
            lines = [line for line in wording.lines(term) if line.position is not None]
            level_of = {line.position: part.level for line in lines for part in line.parts if part.variable == variable}
            have_columns = lone <= set(level_of.values())  # and otherwise one of them is the reference
            marks[[j for j in term.columns if not have_columns or level_of.get(j) in lone]] = True
            named += [f"{variable} = {labels[level]}" for level in sorted(lone)]
    if not marks.any():
        return None, []
    note = (
        f"The rows of {listing(dict.fromkeys(named))} lie in one {units.noun} each, so the robust error leaves out "
        "that level's own variance. Its coefficient has no Wald test or limits. Merge the level with another."
    )
    return marks, [warn(note)]


def _levels(spec: Specification) -> Iterator[tuple[str, Array, list[str]]]:
    """Yield each factor, and each number that takes two values, with the fitted rows' codes and the levels' text."""
    inputs = spec.inputs
    values = inputs.sample.frame.values
    for name, coding in inputs.encoding.design.codings.items():
        if name in values and coding.levels is not None:
            yield name, coding.encode(values[name])[inputs.frame_positions()], list(map(level_text, coding.levels))
        elif name in values and coding.width == 1:
            x = np.ravel(coding.encode(values[name]))
            if len(np.unique(x[:_FIRST_ROWS])) <= 2 and np.all((x == (low := x.min())) | (x == (high := x.max()))):
                yield name, (x == high).astype(np.intp)[inputs.frame_positions()], [f"{low:g}", f"{high:g}"]


def _lone(codes: Array, unit: Array, n_levels: int) -> set[int]:
    """Return the levels that have rows, all of which lie in one unit."""
    some_unit = np.full(n_levels, -1)
    some_unit[codes] = unit
    elsewhere = np.bincount(codes, some_unit[codes] != unit, n_levels)
    return set(np.flatnonzero((some_unit >= 0) & (elsewhere == 0)).tolist())

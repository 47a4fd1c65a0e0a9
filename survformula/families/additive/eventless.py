"""Levels without events, in an additive model.

The variance of an additive coefficient is a sum over the deaths. A level without any adds nothing to it, so its hazard
of zero would seem to be known with certainty. Whatever the coding, such a level is a direction ``n`` for which
``W n = 0`` in every row that dies, but not in every row.
"""

import numpy as np

from survformula._errors import listing
from survformula._typing import Array
from survformula.formula.design.wording import Wording
from survformula.numerics.linalg import independent_columns, solve_positive
from survformula.regression.tables.publication import LineCounts

from .estimates import Unshifted
from .rows import Columns
from .specification import AdditiveSpecification

_NEGLIGIBLE = 1e-7


def eventless_directions(solution: Unshifted) -> Array:
    """Return a column ``n`` for each such direction, with a row for each column of ``W``."""
    rows, deaths = solution.rows, solution.rows.deaths
    is_additive = np.append(solution.state.varying, solution.fit.fixed.estimable & (not rows.columns.is_proportional))
    columns = np.flatnonzero(is_additive)
    W = rows.W.take(deaths.rows[solution.state.window.usable[deaths.slots]], axis=0)
    gram = (W.T @ W)[np.ix_(columns, columns)]
    kept = independent_columns(gram)
    directions = np.zeros((len(is_additive), np.sum(~kept)))
    if directions.size:
        B, size = solve_positive(gram[np.ix_(kept, kept)], gram[np.ix_(kept, ~kept)]), np.sqrt(np.diag(gram))
        directions[columns[~kept]] = np.eye(B.shape[1])
        directions[columns[kept]] = -B * (np.abs(B) * size[kept, None] > _NEGLIGIBLE * size[~kept])
    return directions


def columns_without_variance(columns: Columns, directions: Array) -> Array:
    """Mark the coefficients, in the order of ``W`` but with covariates at zero again, that some direction moves."""
    T = np.vstack([columns.unshift, np.eye(len(directions))[columns.q :]])
    return is_moved(T, directions)


def is_moved(W: Array, directions: Array) -> Array:
    """Say for which rows ``W n`` is more than rounding error, in some direction ``n``."""
    return np.any(np.abs(W @ directions) > _NEGLIGIBLE * (np.abs(W) @ np.abs(directions)), axis=1)


def eventless_note(spec: AdditiveSpecification, marks: Array, used_events: Array) -> str:
    """Name the levels without events, and the coefficients that have no variance for that reason."""
    encoding, counts = spec.inputs.encoding, LineCounts(spec)
    wording, levels = Wording(encoding.design, encoding.labels), []
    for term in encoding.design.terms:
        for line in wording.lines(term):
            rows = counts.rows_of(term, line)
            if rows is not None and rows.any() and not used_events[rows].any():
                levels.append(f"{term.name} = {line.name}" if len(term.variables) == 1 else line.name)
    names = [encoding.design.names[j] for j in spec.columns.order[marks]]
    return (
        f"There are no events for {listing(levels) or 'some values of the covariates'}, so the variance of "
        f"{', '.join(names)} cannot be estimated. Errors, tests and limits that rest on it are NaN. Compare the levels "
        "by logrank_test(), or merge them."
    )

"""The design matrix: which columns each term gives, under patsy's names.

Which factors of a term leave a level out, so that its columns add nothing that earlier terms span.

In the usual formula every margin of a term is there before it, and then all its factors do. formulaic decides the rest.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import formulaic
import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError, check_size
from survformula._typing import Array
from survformula.formula.syntax.terms import MOST_COLUMNS
from survformula.numerics.threads import least_rows_of, over_rows

from .coding import Coding

INTERCEPT = "Intercept"
_CELLS_PER_BLOCK = 2**17


@dataclass
class Term:
    """A term's columns. Each product lists variables, with whether each leaves a level out."""

    variables: list[str]
    products: list[list[tuple[str, bool]]]
    start: int
    stop: int

    @property
    def name(self) -> str:
        """The term as it appears in tables."""
        return ":".join(self.variables) or INTERCEPT

    @property
    def columns(self) -> range:
        """Positions of the term's columns."""
        return range(self.start, self.stop)


@dataclass
class Design:
    """The learned recipe for a design matrix."""

    codings: dict[str, Coding]
    terms: list[Term]
    names: list[str]

    def matrix(self, values: Mapping[str, Array], n_rows: int) -> Array:
        """Build the matrix from each variable's level codes or numbers."""
        width = len(self.names)
        check_size(
            n_rows * width,
            f"The design matrix of {n_rows:,} rows and {width:,} columns",
            "Use fewer levels or interactions, or move a large factor into strata().",
        )
        out = np.empty((n_rows, width))
        step = max(_CELLS_PER_BLOCK // max(width, 1), 256)  # a block stays in cache while it is filled

        def fill(part: slice) -> None:
            by_column = np.empty((width, min(step, n_rows)))  # whole columns, transposed once, beat strided writes
            for first in range(part.start, part.stop, step):
                rows = slice(first, min(first + step, part.stop))
                block = by_column[:, : rows.stop - first].T
                self._fill(block, values, rows)
                out[rows] = block

        over_rows(fill, n_rows, least_rows_of(width))
        return out

    def _fill(self, block: Array, values: Mapping[str, Array], rows: slice) -> None:
        position = 0
        for product in (product for term in self.terms for product in term.products):
            parts = [self.codings[name].columns(values[name][rows], reduced) for name, reduced in product]
            columns = parts[0] if parts else np.ones((1, 1))
            for part in parts[1:]:  # the first variable varies fastest
                columns = (part[:, :, None] * columns[:, None, :]).reshape(len(block), -1)
            block[:, position : position + columns.shape[1]] = columns
            position += columns.shape[1]


def lay_out(
    terms: Sequence[tuple[str, ...]], codings: dict[str, Coding], absorbed: Sequence[tuple[str, ...]] = ()
) -> Design:
    """Give each term its columns. ``()`` is the intercept.

    ``absorbed`` terms, such as a Cox model's intercept and strata, get no columns, but the other
    terms are coded as if they were there.
    """
    design = Design({name: codings[name] for term in terms for name in term}, [], [])
    factors = {
        name for term in (*absorbed, *terms) for name in term if name not in codings or codings[name].levels is not None
    }
    margins = Margins(factors)
    for term in absorbed:
        margins.products(term)
    for term in terms:
        start, products = len(design.names), margins.products(term)
        for product in products:
            design.names += _column_names(product, codings, len(design.names))
        design.terms.append(Term(list(term), products, start, len(design.names)))
    return design


def _column_names(product: list[tuple[str, bool]], codings: dict[str, Coding], n_before: int) -> list[str]:
    parts = [[name + suffix for suffix in codings[name].suffixes(reduced)] for name, reduced in product]
    if (width := n_before + math.prod(map(len, parts))) > MOST_COLUMNS:
        raise DataError(
            f"{':'.join(name for name, _ in product)} brings the design to {width:,} columns, and the limit "
            f"is {MOST_COLUMNS:,}. Merge levels, or move a large factor into strata()."
        )
    return [":".join(reversed(names)) or INTERCEPT for names in itertools.product(*reversed(parts))]


Product: TypeAlias = list[tuple[str, bool]]  # variables, each with whether it leaves a level out
_MOST_WITHOUT_MARGINS = 8  # formulaic's work grows about fivefold with each factor


class Margins:
    """Codes terms one after another. Terms overlap only if they have the same numeric variables."""

    def __init__(self, factors: Collection[str]) -> None:
        self._factors = factors
        self._earlier: dict[frozenset[str], set[frozenset[str]]] = defaultdict(set)  # their factors, by their numbers

    def products(self, term: Sequence[str]) -> list[Product]:
        """Return the products of variables that make up the next term."""
        own = [name for name in term if name in self._factors]
        whole, earlier = frozenset(own), self._earlier[frozenset(term).difference(own)]
        if all(whole - {name} in earlier for name in own) and whole not in earlier:
            coded: list[dict[str, bool]] = [dict.fromkeys(own, True)]
        else:
            coded = _without_margins(own, earlier)
        earlier.add(whole)
        return [[(name, each.get(name, False)) for name in term if name in each or name not in whole] for each in coded]


def _without_margins(own: list[str], earlier: set[frozenset[str]]) -> list[dict[str, bool]]:
    """Code factors of whose combinations the earlier terms span some."""
    if len(own) > _MOST_WITHOUT_MARGINS:
        raise FormulaError(
            f"{':'.join(own)} joins {len(own)} factors without their margins, and the limit is "
            f"{_MOST_WITHOUT_MARGINS}. For the same model write interaction({', '.join(own)})."
        )
    shared = {tuple(k for k, name in enumerate(own) if name in factors) for factors in earlier}
    if tuple(range(len(own))) in shared:
        return []
    coded = _ask_formulaic(tuple(sorted(shared, key=lambda each: (len(each), each))), len(own))
    return [{own[k]: is_reduced for k, is_reduced in product.items()} for product in coded]


@lru_cache(maxsize=256)
def _ask_formulaic(earlier: tuple[tuple[int, ...], ...], n_factors: int) -> list[dict[int, bool]]:
    """Code the interaction of all the factors. That does not depend on their values, so two rows stand in for them."""
    stand_in = pd.DataFrame({f"v{k}": pd.Categorical(["a", "b"]) for k in range(n_factors)})
    terms = [":".join(f"v{k}" for k in term) or "1" for term in (*earlier, range(n_factors))]
    formula = formulaic.Formula(" + ".join(["0", *terms]))
    last = formulaic.model_matrix(formula, stand_in, context={}, output="numpy").model_spec.structure[-1]
    return [{int(part.factor.expr[1:]): part.reduced for part in scoped.factors} for scoped in last.scoped_terms]

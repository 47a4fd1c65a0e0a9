"""What the penalties of a fit mean for its degrees of freedom and its tests."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._typing import Array
from survformula.formula.design.penalties import PenalisedTerm
from survformula.numerics.linalg import invert_positive, quadratic_form
from survformula.numerics.newton import Estimate
from survformula.numerics.penalty import effective_df

from .inputs import Inputs


def parameter_groups(inputs: Inputs, names: list[str]) -> dict[str, range]:
    """Return the positions of each term's parameters, and then of each parameter that belongs to no term."""
    groups = {term.name: term.columns for term in inputs.encoding.design.terms if term.stop <= len(names)}
    first = max((columns.stop for columns in groups.values()), default=0)
    return groups | {names[j]: range(j, j + 1) for j in range(first, len(names))}


class Smooth(NamedTuple):
    """A smooth term as a straight line, and the test of what that leaves."""

    slope: float
    se: float
    nonlinear_chi2: float
    nonlinear_df: float


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The penalties' ``bias``, and each parameter's equal share of its term's degrees of freedom."""

    terms: list[PenalisedTerm]
    bias: Array
    df_of_parameter: Array

    @classmethod
    def of(cls, inputs: Inputs, names: list[str], estimate: Estimate) -> "Shrinkage":
        """Return the shrinkage, from the model-based covariance."""
        V, shares = estimate.covariance, estimate.estimable.astype(float)
        bias = inputs.penalty.bias(V)
        for columns in parameter_groups(inputs, names).values():
            if own := [j for j in columns if estimate.estimable[j] and V[j, j] > 0]:
                shares[own] = effective_df(V, bias, own) / len(own)
        return cls(inputs.penalised_terms, bias, shares)

    @property
    def smooth_terms(self) -> dict[str, PenalisedTerm]:
        """The smooth terms by name, whose single coefficients mean nothing."""
        return {each.term.name: each for each in self.terms if each.positions is not None}

    @property
    def is_smooth(self) -> Array:
        """Which parameters belong to a smooth term."""
        return self._marks(self.smooth_terms.values())

    def _marks(self, terms: Iterable[PenalisedTerm]) -> Array:
        return np.isin(np.arange(len(self.bias)), [j for each in terms for j in each.term.columns])

    def df_of(self, positions: Array) -> float | None:
        """Return the degrees of freedom of a test of some parameters, or None if none of them has a penalty."""
        return float(self.df_of_parameter[positions].sum()) if self._marks(self.terms)[positions].any() else None

    def in_parts(self, smooth: PenalisedTerm, estimate: Estimate, V: Array) -> Smooth:
        """Regress the coefficients ``b`` on their positions by generalised least squares, as R does::

        slope     = c'b,   where c is the second row of (Z'V^-1 Z)^-1 Z'V^-1, and Z = (1, position)
        nonlinear = b'V^-1 b - slope^2 / c'V c
        """
        assert smooth.positions is not None
        own = pd.Series(smooth.positions, smooth.term.columns)[estimate.estimable[smooth.columns]]
        b, V, df = estimate.params[own.index], V[np.ix_(own.index, own.index)], self.df_of_parameter[own.index].sum()
        if not np.isfinite(V).all() or estimate.infinite[own.index].any() or len(own) < 2:
            return Smooth(np.nan, np.nan, np.nan, df - 1)
        Z = np.column_stack([np.ones(len(own)), own - own.mean()])
        weighted = Z.T @ invert_positive(V)
        c = (invert_positive(weighted @ Z) @ weighted)[1]
        slope, se = float(c @ b), float(np.sqrt(c @ V @ c))
        return Smooth(slope, se, max(quadratic_form(b, V)[0] - (slope / se) ** 2, 0.0), df - 1)

"""A model before it is fitted: its inputs, and what its family made of them."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from survformula._typing import Array, TableLike
from survformula.formula.design.encoding import NewData, covariate_terms
from survformula.formula.design.layout import Term
from survformula.formula.frame import Frame
from survformula.formula.syntax.formula import STRUCTURAL, two_sides
from survformula.formula.syntax.random_effects import without_implied
from survformula.formula.syntax.tokens import as_written
from survformula.formula.variables.tables import Table
from survformula.numerics.coded import dense

from .inputs import Inputs

if TYPE_CHECKING:
    from .fit import Fit


@dataclass(frozen=True, eq=False)
class Specification:
    """A model before it is fitted. A family adds its options as fields, and its sums as cached properties.

    No field but ``inputs`` may hold rows, so a copy with other inputs has forgotten them.
    """

    inputs: Inputs

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return list(self.inputs.encoding.design.names)

    @property
    def without_influence(self) -> str | None:
        """The option of this model that leaves it without influence values, if it has one."""
        return None

    @property
    def has_model_variance(self) -> bool:
        """Whether the inverse information is a variance, where no cluster or weight says otherwise."""
        return True

    @property
    def constant(self) -> Array | None:
        """The combination of covariates that is 1 in every row, where they stand in for the model's intercept."""
        return None

    def columns_of(self, term: tuple[str, ...]) -> list[int]:
        """Return the positions of the parameters that a term of the formula has."""
        return [
            j for each in self.inputs.encoding.design.terms if set(each.variables) == set(term) for j in each.columns
        ]

    @property
    def sections(self) -> dict[str, str]:
        """The variables of the design that mark a block of a table, with each block's heading."""
        return {}

    @property
    def cause_in_words(self) -> list[str]:
        """The one of several causes that is modelled, if there is one."""
        return []

    def rows_informing(self, term: Term) -> tuple[Array, Array]:
        """Say which fitted rows a term's coefficients are estimated from, and how many events each has for it."""
        data = self.inputs.rows
        return np.ones(len(data), dtype=bool), data.failed if data.deaths is None else data.deaths

    def own_terms(self, term: Term) -> list[tuple[str, ...]]:
        """Return the terms of the formula that a term of the design needs: all that use no other columns."""
        frame = self.inputs.sample.frame

        def columns(names: Sequence[str]) -> set[str]:
            return {column for name in names if name in frame.expressions for column in frame.expressions[name].columns}

        n_variables, own = len(set(term.variables) - set(self.sections)), columns(term.variables)
        return [each for each in covariate_terms(frame) if columns(each) <= own and len(each) <= n_variables]

    def design_matrix(self) -> Array:
        """Return ``exog``, read-only."""
        view = dense(self.inputs.rows.X).view()
        view.flags.writeable = False
        return view

    def new_rows(self, newdata: TableLike, with_times: bool = False) -> NewData:
        """Encode new data; None stands for the fitted rows."""
        if newdata is None:
            return NewData.fitted(self.inputs.rows)
        return self.inputs.encoding.encode(newdata, with_times)

    def rows_of_curves(self, newdata: TableLike) -> NewData:
        """Encode new data for curves. As in R, rows that do not name their stratum are repeated in each."""
        encoding = self.inputs.encoding
        if newdata is not None and encoding.lacks_strata(newdata):
            return encoding.in_each_stratum(newdata)
        return self.new_rows(newdata)

    def rows_of_predictors(self, newdata: TableLike) -> NewData:
        """Encode new data for linear predictors, repeating no row for strata that have no coefficients."""
        encoding = self.inputs.encoding
        has_coefficients = not set(encoding.names_of("strata")).isdisjoint(encoding.design.codings)
        if newdata is None or has_coefficients or not encoding.lacks_strata(newdata):
            return self.rows_of_curves(newdata)
        return replace(encoding.in_each_stratum(newdata, n_strata=1), index=Table(newdata).index)

    def without_rows(self) -> Self:
        """Return the model without the data, or anything that was computed from them."""
        return replace(self, inputs=self.inputs.without_rows())

    def with_strengths(self, strengths: Iterable[float]) -> Self:
        """Return the model under other penalties. It keeps its cached properties, so none may depend on those."""
        other = copy.copy(self)
        vars(other)["inputs"] = replace(self.inputs, strengths=tuple(map(float, strengths)))
        return other

    def with_terms(self, terms: list[tuple[str, ...]]) -> Self:
        """Return the model with other covariate terms of the same variables, on the same rows."""
        frame = self.inputs.sample.frame
        structural = [(name,) for name, atom in frame.parsed.atoms.items() if atom.special in STRUCTURAL]
        other = frame.with_terms([*terms, *structural])
        if self.constant is None:
            return self._of_frame(other)
        if terms and (spec := self._of_frame(other)).constant is not None:
            return spec
        other.parsed = replace(other.parsed, intercept=True)  # which the terms that were left out had supplied
        return self._of_frame(other)

    def _of_frame(self, frame: Frame) -> Self:
        written = without_implied([":".join(term) for term in frame.parsed.terms]) or ["1"]
        if not frame.parsed.intercept:
            written.insert(0, "0")
        return self.rebuilt(f"{as_written(two_sides(self.inputs.formula)[0]).strip()} ~ {' + '.join(written)}", frame)

    def rebuilt(self, formula: str, frame: Frame) -> Self:
        """Return the model of another frame, with the same options."""
        raise NotImplementedError

    def fit(self, start: Array | None, maxiter: int) -> "Fit":
        """Estimate the parameters, from a start that the user may have given.

        A fit holds its specification, so a family imports its class of fits inside this method.
        """
        raise NotImplementedError

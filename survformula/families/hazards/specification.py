"""A model with a full likelihood, before it is fitted."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from survformula._caching import cached_property
from survformula._errors import FormulaError
from survformula._typing import Array
from survformula.formula.design.encoding import NewData
from survformula.formula.frame import Frame
from survformula.formula.response import refuse_rows
from survformula.formula.sample import SurvivalData
from survformula.numerics.coded import Matrix
from survformula.numerics.newton import Point
from survformula.regression.fitting.fit import Fit, LikelihoodKind, Ratio
from survformula.regression.fitting.specification import Specification
from survformula.regression.frailty.nesting import Nesting
from survformula.regression.frailty.quadrature import NODES
from survformula.regression.frailty.search import FIRST_LOG_THETA
from survformula.regression.frailty.term import held_variance, level_names
from survformula.regression.prediction.curves import Predictor

from .coordinates import Coordinates
from .fitter import Fitter
from .likelihood import Hazards, Pooling
from .nested import Conditional, Proportional, Request
from .sums import HazardSums, NestedSums, RowSums

FULL_LIKELIHOOD = "a full likelihood of the times"


@dataclass(frozen=True, eq=False)
class HazardSpecification(Specification):
    """The parameters are the design's columns, then any ancillary ones, and then ``log_theta`` under a frailty ``law``.

    Nested effects have one of those for each level, and are integrated with ``n_nodes``. The solver works with *inner*
    parameters; see `Coordinates`.
    """

    law: str | None
    is_baseline: Array  # for each column of the design
    column_reach: Array  # for each column of the encoded rows
    n_nodes: int = field(default=NODES[0], kw_only=True)

    @property
    def n_levels(self) -> int:
        """The number of variances."""
        return 1 + len(self.inputs.encoding.subgroups) if self.law else 0

    @property
    def is_nested(self) -> bool:
        """Whether the frailties need `NestedLikelihood`."""
        return self.n_levels > 1

    def _variance_names(self) -> list[str]:
        if self.n_levels < 2:
            return ["log_theta"] * self.n_levels
        return [f"log_theta[{name}]" for name in level_names(self.inputs.encoding)]

    @property
    def names(self) -> list[str]:
        """The coefficients, then the model's own parameters; one that a covariate is named like gets Stata's "/"."""
        covariates = super().names
        own = [*self.ancillary_names, *self._variance_names()]
        return [*covariates, *(f"/{name}" if name in covariates else name for name in own)]

    @cached_property
    def row_sums(self) -> RowSums:
        """The rows in memory."""
        sums = RowSums.of(self.inputs.rows, self.hazards, self.law)
        return replace(sums, pooling=self.pooling(sums.hazards)) if self.inputs.rows.upper is None else sums

    @cached_property
    def nested_sums(self) -> NestedSums:
        """The rows in their nested groups."""
        nesting, copies = Nesting.of(self.inputs), self.inputs.rows.frequencies
        return NestedSums(self.row_sums, copies, nesting, self.conditional, self.n_nodes)

    @property
    def in_memory(self) -> RowSums | NestedSums:
        """The sums of the whole model over the rows in memory."""
        return self.nested_sums if self.is_nested else self.row_sums

    @property
    def sums(self) -> HazardSums:
        """The sums over the rows, in memory or in partitions."""
        return self.in_memory

    @property
    def fitter(self) -> Fitter:
        """What fits and refits the model."""
        return replace(self._unpenalised_fitter, penalty=self.inputs.penalty)

    @cached_property
    def _unpenalised_fitter(self) -> Fitter:
        coordinates = Coordinates.unchanged(len(self.names))
        self.fill_coordinates(coordinates)
        reach = np.append(self.inner_reach(), np.ones(self.n_levels))
        return Fitter(
            self.sums,
            reach,
            coordinates,
            self.design_information,
            self.n_levels,
            self.farthest(),
            self.is_nested,
            held_variance(self.inputs),
        )

    @cached_property
    def cold_start(self) -> Array:
        """Where the search starts if the user does not say."""
        return np.append(self.first_guess(), np.full(self.n_levels, FIRST_LOG_THETA))

    # What a family supplies in order to be fitted. All of it leaves the frailty out.

    @property
    def ancillary_names(self) -> list[str]:
        """The names of the parameters that belong to no column."""
        return []

    def hazards(self, data: SurvivalData) -> Hazards:
        """Return the hazards of some rows, as functions of the inner parameters."""
        raise NotImplementedError

    def pooling(self, hazards: Hazards) -> Pooling | None:
        """Return what pools the rows in memory, which have these hazards, unless their cells are many."""
        raise NotImplementedError

    def conditional(self, request: Request) -> Conditional:
        """Return the rows as functions of their groups' effects."""
        return Proportional(request)

    def design_information(self, weight: Array | None) -> Point:
        """Return a matrix over the design's columns, on which collinear ones show."""
        raise NotImplementedError

    def first_guess(self) -> Array:
        """Return inner parameters that roughly fit."""
        raise NotImplementedError

    def inner_reach(self) -> Array:
        """Return the most that a unit of each inner parameter can move a linear predictor."""
        raise NotImplementedError

    def fill_coordinates(self, coordinates: Coordinates) -> None:
        """Say how the inner parameters differ from those that users see."""
        raise NotImplementedError

    # What a family supplies in order to be read

    @property
    def ratio(self) -> Ratio:
        """What the exponentials of the coefficients are, if they mean anything."""
        raise NotImplementedError

    @property
    def likelihood_kind(self) -> LikelihoodKind:
        """The kind of likelihood."""
        raise NotImplementedError

    def has_ratio(self) -> Array:
        """Say which of the design's columns have coefficients that are the logs of ratios."""
        return ~self.is_baseline

    def linear(self, new: NewData, params: Array) -> Array:
        """Return ``x'b + offset``, given the coefficients that users see."""
        return new.X @ params + new.offset

    def linear_design(self, new: NewData) -> Matrix:
        """Return the ``x`` of the linear predictor ``x'b``."""
        return new.X

    def predictor(self, inner: Array) -> Predictor:
        """Return the predictor of curves at some inner parameters."""
        raise NotImplementedError

    def risk_scores(self, inner: Array) -> Array:
        """Return what ranks the rows, the highest failing first."""
        raise NotImplementedError

    def expected_events(self, inner: Array) -> Array:
        """Return each row's expected events, which in continuous time is its cumulative hazard."""
        return self.row_sums.hazards.at(inner).row_cumhaz

    def warn_of_data(self) -> list[str]:
        """Warn of anything in the data that will leave parameters without an estimate."""
        return []

    def farthest(self) -> Array:
        """Return the size of each inner parameter, the frailty's too, beyond which it is taken to be infinite."""
        return np.full(len(self.names), np.inf)

    def ancillary_remedies(self, infinite: Array) -> dict[int, str]:
        """Return, by position, what to do about an infinite ancillary parameter."""
        return {}

    def fit(self, start: Array | None, maxiter: int) -> Fit:
        from .fitting import fit_hazards

        return fit_hazards(self, start, maxiter)


def check_times(frame: Frame, law: str | None) -> None:
    """Refuse times before the clock starts, and censoring intervals under a frailty."""
    if frame.outcome.start is not None:
        refuse_negative_start(frame.outcome.start, f"The time {frame.response['start'].name!r}", frame.index)
    if law and frame.outcome.upper is not None:
        raise FormulaError("frailty() cannot be used with left- or interval-censored times. Use cluster(id).")


def refuse_negative_start(start: Array, what: str, index: pd.Index) -> None:
    """Refuse rows that begin before time 0."""
    refuse_rows(start < 0, f"{what} is negative", index, "This model's clock starts at 0; shift the times.")

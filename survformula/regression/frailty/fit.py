"""What a fit learned about its frailty, whatever its baseline."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from survformula._typing import Array
from survformula.numerics.newton import Estimate
from survformula.regression.fitting.fit import LikelihoodFit

from .search import Blocks, natural_slopes, variances


@dataclass(frozen=True, eq=False)
class Frailty:
    """A ``law``, and the ``joint`` estimate of the solver's parameters, which end in each level's ``log(theta)``."""

    law: str
    joint: Estimate
    loglik_without: float  # that of the same model without a frailty
    n_levels: int = 1

    @property
    def blocks(self) -> Blocks:
        """Where the fixed parameters and the variances lie, in ``joint`` and among the auxiliary parameters."""
        return Blocks.of(self.n_levels)

    @property
    def variances(self) -> Array:
        """The variance of each level, from the outermost in."""
        return variances(self.joint.params[self.blocks.variances])

    @property
    def theta(self) -> float:
        """The variance, of all levels together."""
        return float(self.variances.sum())

    @property
    def positions(self) -> range:
        """The places of the variances among the parameters."""
        return range(len(self.joint.params))[self.blocks.variances]

    @property
    def natural_covariance(self) -> Array:
        """The model-based covariance with ``theta`` in place of its log, by the delta method."""
        slopes = natural_slopes(self.joint.params, self.n_levels)
        return self.joint.covariance * np.outer(slopes, slopes)


class GroupTotals(NamedTuple):
    """Each group's events ``D``, its cumulative hazard ``S`` at a frailty of 1, and its predicted frailty."""

    events: Array
    cumhaz: Array
    frailty: Array


class FrailtyFit(LikelihoodFit):
    """What `RandomEffects` needs of a fit, whatever its baseline. A family's fit has this class as a second base."""

    has_cox_baseline: ClassVar[bool] = False

    if TYPE_CHECKING:  # a field or a property

        @property
        def frailty(self) -> Frailty: ...

    @property
    def is_nested(self) -> bool:
        """Whether the fit has the `effects` of each level, in place of `group_totals`."""
        return False

    @property
    def is_variance_identified(self) -> bool:
        """Whether the data say anything of the variance, as they do not where each group has a baseline of its own."""
        raise NotImplementedError

    def profile(self, level: int) -> Callable[[float], float]:
        """Return the log-likelihood at a level's log variance, maximised over the other parameters."""
        raise NotImplementedError

    def group_totals(self) -> GroupTotals:
        """Sum the rows by group; for an unshared frailty, each row is one."""
        raise NotImplementedError

    def effects(self) -> "list[Effects]":
        """Return the effects of each level, from the outermost in."""
        raise NotImplementedError

    def population_scale(self) -> float:
        """Return what the baseline is multiplied by before it is averaged over the frailties."""
        return 1.0

    def notes_on_method(self, is_resampled: bool) -> list[str]:
        """Return what a summary says of how the variances were estimated."""
        return []


class Effects(NamedTuple):
    """The groups of a level, given the data: their own effects on the log scale, and their ``frailty``.

    That is the exponential of a group's own effect and those of the groups that it lies in.
    """

    estimate: Array
    se: Array
    frailty: Array

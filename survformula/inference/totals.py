"""Estimates that are functions of a table's weighted totals, with their errors from a survey's replicates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survformula._typing import Array, Option
from survformula.formula.survey.design import SurveyDesign
from survformula.formula.survey.reading import checked_design, read_design
from survformula.formula.survey.sampling import Sampling
from survformula.formula.variables.tables import Table
from survformula.numerics.linalg import group_sums

from .hypotheses import critical_value
from .survey import replicate_plan, replicate_variance


@dataclass(frozen=True)
class SurveyTotals:
    """The PSUs and the weights of a table's rows. The replicates are the design's own, or else its jackknife's."""

    _sampling: Sampling
    _weights: Array

    @classmethod
    def read(cls, design: Option, table: Table) -> "SurveyTotals":
        """Read the option ``design=``. Without one, each row is a PSU of weight 1."""
        return cls(*read_design(SurveyDesign() if design is None else checked_design(design), table, []))

    def estimates(self, function: Callable[[Array], Array], values: Array, is_member: Array) -> Array:
        """Return a ``function`` of the totals of some rows' ``values``, and under that its standard errors.

        The function takes a row of totals for each replicate. A PSU without a member still counts.
        """
        sampling, weighted = self._sampling, values[is_member] * self._weights[is_member, None]
        by_psu = group_sums(weighted, sampling.psu[is_member], len(sampling.stratum))
        plan = replicate_plan(sampling.of_rows(is_member))
        se = np.sqrt(replicate_variance(function(plan.totals(by_psu)), plan.scales))
        return np.vstack([function(by_psu.sum(axis=0, keepdims=True)), se])

    def margin(self, se: Array, alpha: float) -> Array:
        """Return half the length of Wald's interval, on the design's degrees of freedom."""
        return critical_value(alpha, self._sampling.facts.df) * se

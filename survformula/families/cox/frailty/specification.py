"""A Cox model with a shared frailty, before it is fitted."""

from dataclasses import dataclass

import numpy as np

from survformula._errors import DataError, FormulaError
from survformula._typing import Array, UserObject
from survformula.families.cox.specification import CoxSpecification, Method, cox_inputs
from survformula.formula.frame import Frame
from survformula.numerics.linalg import varies_within
from survformula.numerics.newton import Estimate
from survformula.numerics.refit import warm_start
from survformula.regression.fitting.fit import Fit
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.frailty.boundary import FIRST_LOG_THETA
from survformula.regression.frailty.term import check_groups, held_variance, term_name

from .likelihood import FrailtyGroups, FrailtyLikelihood
from .refitting import GroupedFitter


@dataclass(frozen=True)
class FrailtyFitter(GroupedFitter):
    """Fits a model with one frailty."""

    law: str
    held_theta: float | None

    def likelihood(self, counts: Array, factors: Array | float = 1.0) -> FrailtyLikelihood:
        """Return the penalised likelihood."""
        data = self.data
        assert data.group is not None
        rows = self.reweighted(counts, factors)
        weight = np.bincount(data.group, rows.weight) / np.bincount(data.group, data.frequencies)
        deaths = np.bincount(data.group, data.frequencies * data.event)
        # A group that was not drawn keeps a penalty, which holds its frailty at 1 and adds nothing.
        is_drawn = weight > 0
        groups = FrailtyGroups(data.group, np.where(is_drawn, deaths, 0.0), np.where(is_drawn, weight, 1.0))
        return FrailtyLikelihood(rows, self.efron, groups, self.law, self.of_terms)

    def maximum(
        self, counts: Array, candidates: Array, start: Array | None, factors: Array | float = 1.0
    ) -> tuple[Estimate, Array]:
        """Return the estimate with ``log(theta)`` last, and the columns that keep their meaning."""
        likelihood = self.likelihood(counts, factors)
        without, same = self.without_effects(likelihood.partial, candidates, None if start is None else start[:-1])
        if start is None:
            start = np.append(warm_start(without), FIRST_LOG_THETA)
        start = start * np.append(without.estimable, True)
        return likelihood.maximum(without, start, self.reach, held=self.held_theta), same

    def refitted(self, full: Estimate, counts: Array, factors: Array | float) -> tuple[Estimate, Array]:
        return self.maximum(counts, full.estimable[:-1], None if full.infinite.any() else full.params, factors)


@dataclass(frozen=True, eq=False)
class CoxFrailtySpecification(CoxSpecification):
    """``law`` is that of the frailty."""

    law: str

    @property
    def n_levels(self) -> int:
        """The number of variances."""
        return 1 + len(self.inputs.encoding.subgroups)

    @property
    def fitter(self) -> FrailtyFitter:
        """What fits and refits it."""
        sums, inputs, efron = self.row_sums, self.inputs, self.method.ties == "efron"
        return FrailtyFitter(sums.rows, inputs.rows, efron, sums.reach, inputs.penalty, self.law, held_variance(inputs))

    def fit(self, start: Array | None, maxiter: int) -> Fit:
        from survformula.families.cox.nested.fit import CoxNestedFit

        from .fit import CoxFrailtyFit

        return (CoxFrailtyFit if self.n_levels == 1 else CoxNestedFit).of(self, start, maxiter)


def _check_strata(inputs: Inputs) -> None:
    """Refuse nested effects where every stratum lies within one outermost group, whose effect its baseline absorbs."""
    data = inputs.rows
    if data.subgroup is None or data.strata is None or data.group is None or varies_within(data.group, data.strata):
        return
    raise DataError(
        f"Each stratum lies within one group of {term_name(inputs)}, so the baselines absorb those effects and their "
        "variance cannot be estimated. Remove that level, or the strata."
    )


def specify_frailty(formula: str, frame: Frame, method: Method, law: str, tt: UserObject) -> CoxFrailtySpecification:
    """Return the model of a frame that has a ``frailty()`` term."""
    if method.is_exact or method.firth:
        raise FormulaError("frailty() works with ties='efron' or 'breslow', and without firth=True.")
    if terms := frame.parsed.specials("tt"):
        raise FormulaError(f"A model with a frailty cannot use {terms[0].name}. Split the rows with split_episodes().")
    if law == "invgauss" and method.ties == "efron":
        method = Method("breslow", firth=False)
        frame.notes.append("The inverse Gaussian frailty's likelihood handles ties by Breslow's method.")
    inputs, _ = cox_inputs(formula, frame, tt)
    if inputs.rows.group is None:
        raise FormulaError("With a Cox baseline a frailty must be shared: write frailty(id), or use ParametricPH.")
    check_groups(inputs)
    _check_strata(inputs)
    return CoxFrailtySpecification(inputs, method, None, law)

"""A Cox model with a shared frailty, before it is fitted."""

from dataclasses import dataclass

from survformula._errors import DataError, FormulaError
from survformula._typing import Array, UserObject
from survformula.families.cox.specification import CoxSpecification, Method, cox_inputs
from survformula.formula.frame import Frame
from survformula.numerics.linalg import varies_within
from survformula.regression.fitting.fit import Fit
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.frailty.nesting import Nesting
from survformula.regression.frailty.term import check_groups, held_variance, term_name

from .conjugate import FrailtyFitter
from .normal.fitter import NormalFitter


@dataclass(frozen=True, eq=False)
class CoxFrailtySpecification(CoxSpecification):
    """A Cox model with a frailty, whose distribution is ``law``."""

    law: str

    @property
    def n_levels(self) -> int:
        """The number of variances."""
        return 1 + len(self.inputs.encoding.subgroups)

    @property
    def fitter(self) -> FrailtyFitter | NormalFitter:
        """The engine of the frailty's law, which fits and refits the model."""
        sums, inputs = self.row_sums, self.inputs
        shared = sums.rows, inputs.rows, self.method.ties == "efron", sums.reach, inputs.penalty, held_variance(inputs)
        return (
            NormalFitter(*shared, Nesting.of(inputs)) if self.law == "lognormal" else FrailtyFitter(*shared, self.law)
        )

    def fit(self, start: Array | None, maxiter: int) -> Fit:
        from .fit import ConjugateFit
        from .normal.fit import NormalFit

        return (NormalFit if self.law == "lognormal" else ConjugateFit).of(self, start, maxiter)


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

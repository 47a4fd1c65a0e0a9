"""A Cox model before it is fitted."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from survformula._caching import cached_property
from survformula._errors import DataError, FormulaError, choose
from survformula._typing import Array, UserObject
from survformula.formula.design.encoding import encode
from survformula.formula.frame import Frame
from survformula.numerics.newton import Point
from survformula.partitions.table import Scan
from survformula.regression.fitting.fit import Fit
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.fitting.specification import Specification

from .partitioned import PartitionSums
from .sums import LIKELIHOODS, CoxSums, RowSums
from .time_terms import TimeFunctions, read_time_functions

TIES = {"efron": "Efron", "breslow": "Breslow", "exact": "exact partial", "exactm": "exact marginal"}


class Method(NamedTuple):
    """Which partial likelihood is maximised."""

    ties: str
    firth: bool

    @classmethod
    def read(cls, ties: str, firth: bool) -> "Method":
        """Read the two options. Stata calls R's exact ties ``"exactp"``."""
        return cls("exact" if choose("ties", ties, [*LIKELIHOODS, "exactp"]) == "exactp" else ties, bool(firth))

    @property
    def is_exact(self) -> bool:
        """Whether ties are handled exactly, which leaves no score residuals."""
        return self.ties in ("exact", "exactm")


@dataclass(frozen=True, eq=False)
class CoxSpecification(Specification):
    """``tt`` has the function of each ``tt()`` term."""

    method: Method
    tt: TimeFunctions | None

    def __post_init__(self) -> None:
        if self.method.is_exact and self.inputs.facts.has_sampling_weights:
            raise DataError(
                f"ties={self.method.ties!r} is not defined for weights=. Use freq_weights=, or ties='efron'."
            )
        if self.method.firth and (terms := self.inputs.penalised_terms):
            raise FormulaError(f"firth=True cannot be used with {terms[0].term.name}, which has a penalty of its own.")

    def rebuilt(self, formula: str, frame: Frame) -> Self:
        inputs, tt = cox_inputs(formula, frame, self.tt)
        return replace(self, inputs=inputs, tt=tt)

    def without_rows(self) -> Self:
        return replace(self, inputs=self.inputs.without_rows(), tt=None)

    @property
    def without_influence(self) -> str | None:
        return f"ties={self.method.ties!r}" if self.method.is_exact else None

    @cached_property
    def row_sums(self) -> RowSums:
        """The rows in memory, placed in their risk sets."""
        return RowSums(self.inputs, self.method.ties, self.tt)

    @cached_property
    def sums(self) -> CoxSums:
        """The sums over the rows, in memory or in partitions."""
        if partitions := self.inputs.partitions:
            return PartitionSums(partitions, self.method.ties == "efron", self.inputs.offset_mean)
        return self.row_sums

    @cached_property
    def at_zero(self) -> Point:
        """The partial likelihood where all coefficients are zero."""
        with np.errstate(all="ignore"):
            return self.sums.likelihood(np.zeros(len(self.sums.reach)))

    def fit(self, start: Array | None, maxiter: int) -> Fit:
        from .fit import CoxFit

        return CoxFit.of(self, start, maxiter)


def cox_inputs(formula: str, frame: Frame, tt: UserObject) -> tuple[Inputs, TimeFunctions | None]:
    """Encode a frame for a baseline that absorbs the intercept and the strata, and match ``tt=`` to its terms."""
    edited = frame.editable()
    functions = read_time_functions(edited, tt) or None
    return Inputs.of(formula, frame, edited, *encode(edited)), functions


def specify(formula: str, frame: Frame, method: Method, tt: UserObject) -> CoxSpecification:
    """Return the model of rows in memory."""
    inputs, functions = cox_inputs(formula, frame, tt)
    return CoxSpecification(inputs, method, functions)


def specify_on_partitions(formula: str, scan: Scan, method: Method, tt: UserObject) -> CoxSpecification:
    """Return the model of a Dask DataFrame."""
    if method.is_exact or method.firth:
        option = "firth=True" if method.firth else f"ties={method.ties!r}"
        raise DataError(f"{option} cannot be used with a Dask DataFrame. Leave it out, or fit data.compute().")
    of_examples = specify(formula, scan.examples, method, tt)
    return replace(of_examples, inputs=of_examples.inputs.over_partitions(scan))

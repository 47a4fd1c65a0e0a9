"""A fit by nested quadrature, and the check that it has enough nodes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from survformula._errors import warn
from survformula._typing import Array
from survformula.numerics.newton import Estimate
from survformula.regression.frailty.fit import Effects
from survformula.regression.frailty.quadrature import NODES

from .fit import Spec, Spec_co
from .fitter import Maximum
from .frailty_fit import HazardFrailtyFit
from .specification import HazardSpecification

# More nodes change nothing if they move no estimate by this share of its error, nor the log-likelihood by this much.
_LARGEST_MOVE = 0.005
_LARGEST_CHANGE = 0.005
_LARGEST_CHANGE_PER_ROW = 5e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class HazardNestedFit(HazardFrailtyFit[Spec_co]):
    """A fit with normal effects, whose parameters end in a log variance for each level."""

    @property
    def is_nested(self) -> bool:
        return True

    def profile(self, level: int) -> Callable[[float], float]:
        return self.spec.fitter.search(None).profile(self.inner, level)

    def effects(self) -> list[Effects]:
        """Return the effects of each level, from the outermost in."""
        return self.spec.nested_sums.likelihood(None).effects(self.inner.params)

    def notes_on_method(self, is_resampled: bool) -> list[str]:
        if np.count_nonzero(self.frailty.variances) < 2:
            return []
        return [f"The quadrature is adaptive, with {self.spec.n_nodes} nodes, and more at the innermost level."]

    def expected(self) -> Array:
        """Return the expected events, averaged over what the data say of the row's groups."""
        with np.errstate(all="ignore"):
            if not self.frailty.theta:
                return self.spec.expected_events(self.baseline_params)
            return self.spec.nested_sums.likelihood(None).expected(self.inner.params)


def with_enough_nodes(spec: Spec, maximum: Maximum, maxiter: int) -> tuple[Spec, Maximum, list[str]]:
    """Fit again with more nodes until they change nothing. Return the last model, its fit, and any warning."""
    for n_nodes in NODES[1:-1]:
        estimate, finer = maximum.estimate, replace(spec, n_nodes=n_nodes)
        if not maxiter or not estimate.converged or _changes_nothing(finer, estimate):
            return spec, maximum, []
        start = np.where(estimate.infinite == 0, estimate.params, spec.cold_start)
        spec, maximum = finer, finer.fitter.maximum(None, start, estimate.estimable, maxiter)
    unsettled = (
        f"The quadrature was still changing at {spec.n_nodes} nodes, so the estimates are not final. A variance may "
        "be too large to estimate; remove a level, or use cluster()."
    )
    return spec, maximum, [warn(unsettled)]


def _changes_nothing(finer: HazardSpecification, estimate: Estimate) -> bool:
    """Judge by one Newton step of the finer quadrature, whose length in standard errors is ``sqrt(U' V U)`` at most."""
    with np.errstate(all="ignore"):
        point = finer.fitter.likelihood(None)(estimate.params)
    facts, U = finer.inputs.facts, point.gradient * (estimate.infinite == 0)
    change, squared_move = abs(point.loglik - estimate.loglik), U @ estimate.covariance @ U
    largest_change = max(_LARGEST_CHANGE, _LARGEST_CHANGE_PER_ROW * facts.nobs)
    return change < largest_change and squared_move < _LARGEST_MOVE**2

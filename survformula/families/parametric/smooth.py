"""Rows under a distribution. The parameters are ``beta``, and then each ancillary one for each stratum.

A row depends on them through its linear predictor ``eta = x'beta + offset``, with ``x`` centred, and through its
stratum's ancillary parameters ``a, b, ...``. It adds (Kalbfleisch and Prentice, 2002)::

    l = events * log h(stop) - multiples * (H(stop) - H(start))

Jets give the derivatives of ``l`` by those few variables, written as subscripts, and the chain rule does the rest::

    gradient      beta: sum of l_eta x                  a: the stratum's sum of l_a
    information   beta, beta: -X' diag(l_etaeta) X      beta, a: the stratum's sum of -l_etaa x
                  a, b: the stratum's sum of -l_ab

References
----------
Kalbfleisch, J. D. and Prentice, R. L. (2002). The Statistical Analysis of Failure Time Data, 2nd edition. Wiley.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.families.hazards.likelihood import Totalled
from survformula.numerics.coded import Matrix, Scores, for_kernels, side_by_side
from survformula.numerics.cumulative import Cumulative, Linearised, RiskKey
from survformula.numerics.jets import Jet
from survformula.numerics.linalg import linear_predictor, scores_by, sums_by, weighted_gram
from survformula.numerics.newton import Point
from survformula.numerics.pooling import Cells

from .distributions import ACCELERATED, PROPORTIONAL, Distribution

ETA = 0  # its number in a jet; those of the ancillary parameters follow


@dataclass
class SmoothFamily:
    """A distribution, whose covariates are measured from ``center`` and whose times are in multiples of ``time_unit``.

    A ``scale`` holds the first ancillary parameter, ``log_scale``, which is then no parameter.
    """

    name: str
    proportional: bool
    center: Array
    n_strata: int
    time_unit: float
    scale: float | None = None

    @property
    def n_held(self) -> int:
        """The number of ancillary parameters that are held."""
        return int(self.scale is not None)

    @property
    def ancillary(self) -> tuple[str, ...]:
        """The names of the ancillary parameters, such as the log shape."""
        return tuple(self.distribution.ancillary[self.n_held :])

    @property
    def distribution(self) -> Distribution:
        """The law of the times."""
        return (PROPORTIONAL if self.proportional else ACCELERATED)[self.name]

    @property
    def ancillary_variables(self) -> range:
        """The numbers of the ancillary parameters in a jet."""
        return range(ETA + 1 + self.n_held, ETA + 1 + len(self.distribution.ancillary))

    def arguments(self, params: Array, X: Matrix, offset: Array, strata: Array | None) -> list[Array]:
        """Return each row's ``eta``, followed by its ancillary parameters, which are scalars without strata."""
        width = len(self.center)
        beta = params[:width].copy()
        ancillary = params[width:].reshape(-1, self.n_strata)
        eta = linear_predictor(for_kernels(X), self.center, beta, offset)
        held = [] if self.scale is None else [np.log(self.scale)]
        return [eta, *held, *(ancillary[:, 0] if strata is None else ancillary[:, strata])]

    def hazard(self, arguments: list[Array], time: Array) -> tuple[Jet, Jet]:
        """Return ``log h``, per unit of the data's time, and ``H``, which is zero up to time zero."""
        variables = [Jet.variable(value, number) for number, value in enumerate(arguments)]
        is_positive = time > 0
        if is_positive.all():
            log_hazard, cumhaz = self.distribution.hazard(time / self.time_unit, *variables)
            return log_hazard - np.log(self.time_unit), cumhaz
        # Where log(0) would spoil the sums, a harmless time stands in.
        stand_in = (time.max(initial=0) or 1.0) if self.distribution.needs_log_time else 0.0
        log_hazard, cumhaz = self.distribution.hazard(
            np.where(is_positive, time, stand_in) / self.time_unit, *variables
        )
        return log_hazard - np.log(self.time_unit), cumhaz * is_positive


@dataclass
class SmoothHazards:
    """Rows at risk from ``start`` to ``stop``; see `hazards.likelihood.Hazards`."""

    family: SmoothFamily
    X: Matrix
    offset: Array
    strata: Array | None
    start: Array | None
    stop: Array

    @property
    def rows_per_chunk(self) -> int:
        """The jets of a chunk stay in cache, unless so many columns would make its information the larger cost."""
        return max(2**14, self.X.shape[1] ** 2 // 4)

    def part(self, rows: slice | Array) -> "SmoothHazards":
        """Return some of the rows."""
        return replace(
            self,
            X=self.X[rows],
            offset=self.offset[rows],
            strata=None if self.strata is None else self.strata[rows],
            start=None if self.start is None else self.start[rows],
            stop=self.stop[rows],
        )

    def at(self, params: Array) -> "SmoothTerms":
        """Return ``log h(stop)`` and ``H(stop) - H(start)``."""
        arguments = self.family.arguments(params, self.X, self.offset, self.strata)
        log_hazard, cumhaz = self.family.hazard(arguments, self.stop)
        if self.start is not None:
            _, before_entry = self.family.hazard(arguments, self.start)
            cumhaz = cumhaz - before_entry
        return SmoothTerms(self, log_hazard, cumhaz)


@dataclass
class SmoothTerms:
    """Rows at given parameters; see `hazards.likelihood.Terms`."""

    rows: SmoothHazards
    log_hazard: Jet
    cumhaz: Jet

    @property
    def row_cumhaz(self) -> Array:
        """The cumulative hazard over each row."""
        return self.cumhaz.value

    @cached_property
    def _strata(self) -> Array:
        """Each row's stratum, which is 0 if there are none."""
        return np.zeros(len(self.rows.X), dtype=np.intp) if self.rows.strata is None else self.rows.strata

    def _loglik(self, events: Array, multiples: Array) -> Jet:
        """Return each row's log-likelihood ``l``."""
        return self.log_hazard * events - self.cumhaz * multiples

    def _x_sums(self, weight: Array, groups: Array, n_groups: int) -> Array:
        """Return each group's sum of ``weight * x``."""
        return sums_by(groups, n_groups, weight, self.rows.X, self.rows.family.center)[:, 1:]

    def point(self, events: Array, multiples: Array) -> Point:
        """Return the total log-likelihood, with its derivatives."""
        loglik = self._loglik(events, multiples)
        return Point(float(loglik.value.sum()), self._gradient(loglik), self._information(loglik))

    def _gradient(self, loglik: Jet) -> Array:
        """Return the sum of ``l_eta x``, and then each stratum's sum of each ``l_a``."""
        family = self.rows.family
        of_beta = self._x_sums(loglik.slope(ETA), self._strata, family.n_strata).sum(axis=0)
        of_ancillary = [np.bincount(self._strata, loglik.slope(a), family.n_strata) for a in family.ancillary_variables]
        return np.concatenate([of_beta, *of_ancillary])

    def _information(self, loglik: Jet) -> Array:
        """Return the information, from the blocks in its upper triangle."""
        family = self.rows.family
        variables, n_strata = family.ancillary_variables, family.n_strata
        width = len(family.center)
        beta = slice(width)
        places = {a: width + order * n_strata + np.arange(n_strata) for order, a in enumerate(variables)}
        size = width + len(variables) * n_strata
        upper = np.zeros((size, size))
        upper[beta, beta] = weighted_gram(self.rows.X, family.center, -loglik.slope(ETA, ETA))
        for a in variables:
            upper[beta, places[a]] = -self._x_sums(loglik.slope(ETA, a), self._strata, n_strata).T
        for a, b in combinations_with_replacement(variables, 2):  # diagonal blocks, as strata share no rows
            upper[places[a], places[b]] = -np.bincount(self._strata, loglik.slope(a, b), n_strata)
        upper[width:] += np.triu(upper[:, width:], 1 - width).T  # the block of beta is whole already
        return upper

    def gradients(self, events: Array, multiples: Array, groups: Array, n_groups: int) -> Scores:
        """Return the gradient of `point` for each group of rows. Group -1 is skipped."""
        family = self.rows.family
        loglik = self._loglik(events, multiples)
        cells = (groups + 1) * family.n_strata + self._strata  # group -1 lands in a spare row

        def by_group_and_stratum(values: Array) -> Array:
            """Return groups x strata of sums."""
            return np.bincount(cells, values, (n_groups + 1) * family.n_strata).reshape(n_groups + 1, -1)[1:]

        of_ancillary = [by_group_and_stratum(loglik.slope(a)) for a in family.ancillary_variables]
        return side_by_side([scores_by(groups, n_groups, loglik.slope(ETA), self.rows.X, family.center), *of_ancillary])


@dataclass
class SmoothCurves:
    """Predictions at given parameters."""

    family: SmoothFamily
    params: Array

    def _hazard(self, X: Array, offset: Array, strata: Array | None, times: Array) -> tuple[Jet, Jet]:
        """Return ``log h`` and ``H`` of each row at its own row of ``times``."""
        arguments = self.family.arguments(self.params, X, offset, strata)
        as_columns = [value[:, None] if np.ndim(value) else value for value in arguments]
        with np.errstate(all="ignore"):
            return self.family.hazard(as_columns, times)

    def _with_gradient(self, curve: Jet, X: Array, strata: Array | None) -> Cumulative:
        """Return a curve ``f`` with its gradient: ``f_eta x``, and each ``f_a`` in the place of the row's stratum."""
        family = self.family
        in_stratum = np.eye(family.n_strata)[np.zeros(len(X), dtype=int) if strata is None else strata]
        of_beta = curve.slope(ETA)[:, :, None] * (X - family.center)[:, None, :]
        of_ancillary = [curve.slope(a)[:, :, None] * in_stratum[:, None, :] for a in family.ancillary_variables]
        return Cumulative(curve.value, np.concatenate([of_beta, *of_ancillary], axis=2))

    def cumulative(self, X: Array, offset: Array, strata: Array | None, times: Array, errors: bool) -> Cumulative:
        """Return the cumulative hazard of each row at its own row of ``times``."""
        _, cumhaz = self._hazard(X, offset, strata, times)
        return self._with_gradient(cumhaz, X, strata) if errors else Cumulative(cumhaz.value)

    def linearised(self, X: Array, offset: Array, strata: Array | None, times: Array) -> Linearised:
        """Return the cumulative hazards of all the rows at the same times, for an average of them."""
        return Linearised.of(self.cumulative(X, offset, strata, np.broadcast_to(times, (len(X), len(times))), True))

    def risk_key(self, X: Matrix, offset: Array, strata: Array | None) -> RiskKey:
        """Return what tells the rows' curves apart.

        In the accelerated form, a log hazard moves about as ``eta / scale`` does.
        """
        eta, *ancillary = self.family.arguments(self.params, X, offset, strata)
        return RiskKey(eta * np.exp(-ancillary[0]) if ancillary and not self.family.proportional else eta)

    def log_hazard(self, X: Array, offset: Array, strata: Array | None, times: Array, errors: bool) -> Cumulative:
        """Return the log hazard likewise, always with its gradient. It is NaN where the distribution has none."""
        log_hazard, _ = self._hazard(X, offset, strata, times)
        is_undefined = (times <= 0) if self.family.distribution.needs_log_time else (times < 0)
        return self._with_gradient(log_hazard + np.where(is_undefined, np.nan, 0), X, strata)

    def time_at(self, X: Array, offset: Array, strata: Array | None, cumhaz: Array) -> Array:
        """Return when each row's cumulative hazard reaches a value, or NaN if it never does."""
        with np.errstate(all="ignore"):
            arguments = self.family.arguments(self.params, X, offset, strata)
            return self.family.time_unit * self.family.distribution.time_at(cumhaz, *arguments)

    def mean(self, X: Array, offset: Array, strata: Array | None) -> Array:
        """Return each row's mean time."""
        with np.errstate(all="ignore"):
            arguments = self.family.arguments(self.params, X, offset, strata)
            return self.family.time_unit * self.family.distribution.mean(*arguments)


@dataclass(frozen=True)
class SmoothPooling:
    """See `Pooling`. Rows with the same covariates and times have the same hazard."""

    cells: Cells
    of_cells: SmoothHazards
    deaths: Array

    @classmethod
    def of(cls, rows: SmoothHazards, deaths: Array) -> "SmoothPooling | None":
        """Return None unless pooling at least halves the work."""
        cells = Cells.if_few(len(deaths), rows.X, rows.offset, rows.strata, rows.start, rows.stop, most=len(deaths) / 2)
        return None if cells is None else cls(cells, rows.part(cells.first_row), deaths)

    def __call__(self, weight: Array) -> Totalled:
        return Totalled.of(self.of_cells, self.cells.totals(self.deaths * weight), self.cells.totals(weight))

"""Variances under a survey design.

Stratum ``h`` has ``n_h`` PSUs, a share ``f_h`` of the population's. With ``z_hi`` the weighted influence of PSU ``i``,
which is zero if it has no row in use, and ``T_h`` their sum, the linearised variance is [1]_::

    V   = sum over h of  c_h sum over i of (z_hi - T_h / n_h) (z_hi - T_h / n_h)'
        = sum of c_h z_hi z_hi'  -  sum of (c_h / n_h) T_h T_h'
    c_h = (1 - f_h) n_h / (n_h - 1)

So it is a sum of squares by PSU less one by stratum, and needs nothing of an estimator but such sums. A replicate
multiplies each PSU's weights by a factor::

    JKn      0 for one PSU, and n_h / (n_h - 1) for the others of its stratum
    Rao-Wu   1 - l + l m_hi n_h / (n_h - 1),  with l = sqrt(1 - f_h), if the PSU is m_hi of n_h - 1 draws [2]_

References
----------
.. [1] Binder, D. A. (1983). On the variances of asymptotically normal estimators from complex surveys. International
   Statistical Review, 51, 279-292.
.. [2] Rao, J. N. K. and Wu, C. F. J. (1988). Resampling inference with complex survey data. Journal of the American
   Statistical Association, 83, 231-241.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from survformula._typing import Array
from survformula.formula.survey.sampling import Sampling

SumOfSquares: TypeAlias = Callable[[Array, Array], Array]  # given each row's group, and what multiplies its influence


def inflation(sampling: Sampling) -> float:
    """Return what makes up for the strata with one PSU, where they count as the mean of the others.

    As in R, a stratum without a row in use is neither.
    """
    is_single = sampling.is_single[sampling.has_members]
    if sampling.single_psu != "scaled":
        return 1.0
    return np.nan if is_single.all() else len(is_single) / float(np.sum(~is_single))


def stratum_factors(sampling: Sampling) -> tuple[Array, Array]:
    """Return ``c_h``, and the ``1 / n_h`` that centres a stratum's PSUs, which is 0 for a single one."""
    n, f = sampling.sizes, sampling.fraction
    of_single = 1.0 if sampling.single_psu == "centered" else 0.0
    c = inflation(sampling) * (1 - f) * np.where(n > 1, n / np.maximum(n - 1, 1), of_single)
    return c, np.where(n > 1, 1 / n, 0.0)


def linearised(sampling: Sampling, psu: Array, weights: Array, squares: SumOfSquares) -> Array:
    """Return the linearised variance ``V``, for rows in some PSUs and with some weights."""
    if sampling.replicate_factors is not None:  # each replicate moves the estimate by a sum over all the rows
        everyone = np.zeros(len(psu), dtype=np.intp)
        moves = (squares(everyone, weights * change) for change in _centred_factors(sampling)[psu].T)
        return sampling.scale * np.asarray(sum(moves))
    c, centring = stratum_factors(sampling)
    h = sampling.stratum[psu]
    V = squares(psu, weights * np.sqrt(c)[h]) - squares(h, weights * np.sqrt(c * centring)[h])
    return np.maximum(V, 0) if np.ndim(V) < 2 else V  # rounding can take a variance of zero below zero


def _centred_factors(sampling: Sampling) -> Array:
    assert sampling.replicate_factors is not None
    return sampling.replicate_factors - sampling.replicate_factors.mean(axis=1, keepdims=True)


def normal_multipliers(sampling: Sampling, generator: np.random.Generator, n_draws: int) -> Array:
    """Return PSUs x draws of normal factors ``g``, such that the sum of ``g_hi z_hi`` has the variance ``V``."""
    if sampling.replicate_factors is not None:
        changes = _centred_factors(sampling)
        return np.sqrt(sampling.scale) * changes @ generator.standard_normal((changes.shape[1], n_draws))
    (c, centring), h = stratum_factors(sampling), sampling.stratum
    g = generator.standard_normal((len(h), n_draws))
    totals = np.zeros((len(c), n_draws))
    np.add.at(totals, h, g)
    return np.sqrt(c)[h, None] * (g - (centring[:, None] * totals)[h])


@dataclass(frozen=True)
class Jackknife:
    """JKn: a replicate for each PSU that is ``left_out``, whose square about the replicates' mean has its ``scale``."""

    sampling: Sampling
    left_out: Array
    scales: Array

    @classmethod
    def of(cls, sampling: Sampling) -> "Jackknife":
        """A single PSU that is centred is left out as one of the strata, which all others make up for, as in R."""
        n, f, n_strata = sampling.sizes, sampling.fraction, len(sampling.fraction)
        of_single = (n_strata - 1) / n_strata if sampling.single_psu == "centered" else 0.0
        scales = inflation(sampling) * np.where(n > 1, (1 - f) * (n - 1) / n, of_single * sampling.is_single)
        left_out = np.flatnonzero(scales[sampling.stratum] > 0)
        return cls(sampling, left_out, scales[sampling.stratum[left_out]])

    def factors(self, replicate: int) -> Array:
        """Return what multiplies each PSU's weights."""
        stratum, sizes = self.sampling.stratum, self.sampling.sizes
        psu = self.left_out[replicate]
        if (n := sizes[stratum[psu]]) > 1:
            factors = np.where(stratum == stratum[psu], n / (n - 1), 1.0)
        else:
            factors = np.full(len(stratum), len(sizes) / (len(sizes) - 1))
        factors[psu] = 0
        return factors

    def totals(self, by_psu: Array) -> Array:
        """Return each replicate's ``factors @ by_psu``, without a matrix of PSUs x replicates."""
        stratum, sizes = self.sampling.stratum, self.sampling.sizes
        by_stratum = np.zeros((len(sizes), by_psu.shape[1]))
        np.add.at(by_stratum, stratum, by_psu)
        whole, own, h = by_stratum.sum(axis=0), by_psu[self.left_out], stratum[self.left_out]
        # Those that make up for the PSU are the rest of its stratum or, for a single one, the other strata.
        pool = np.where(sizes[h, None] > 1, by_stratum[h], whole)
        n = np.where(sizes[h] > 1, sizes[h], len(sizes))[:, None]
        return whole - pool + (pool - own) * n / (n - 1)


@dataclass(frozen=True)
class Supplied:
    """The replicates that came with the data."""

    sampling: Sampling
    scales: Array

    @classmethod
    def of(cls, sampling: Sampling) -> "Supplied":
        """Return the design's replicates, each with the design's scale."""
        return cls(sampling, np.full(sampling.facts.n_replicates, sampling.scale))

    def factors(self, replicate: int) -> Array:
        """Return what multiplies each row's weight."""
        assert self.sampling.replicate_factors is not None
        return self.sampling.replicate_factors[:, replicate]

    def totals(self, by_psu: Array) -> Array:
        """Return each replicate's ``factors @ by_psu``."""
        assert self.sampling.replicate_factors is not None
        return self.sampling.replicate_factors.T @ by_psu


@dataclass(frozen=True)
class RaoWu:
    """The bootstrap. Each replicate has its own random stream."""

    sampling: Sampling
    seed: int
    scales: Array

    @classmethod
    def of(cls, sampling: Sampling, seed: int, reps: int) -> "RaoWu":
        """Return the plan of a bootstrap, whose variance is the variance between its replicates."""
        return cls(sampling, seed, np.full(reps, inflation(sampling) / (reps - 1)))

    def factors(self, replicate: int) -> Array:
        """Return what multiplies each PSU's weights. A single PSU that is centred is dropped or doubled, by a coin."""
        generator = np.random.default_rng([self.seed, replicate])
        stratum, n = self.sampling.stratum, self.sampling.sizes
        in_order, first = np.argsort(stratum, kind="stable"), np.cumsum(n) - n
        of_draw = np.repeat(np.arange(len(n)), n - 1)
        m = np.bincount(in_order[first[of_draw] + generator.integers(n[of_draw])], minlength=len(stratum))
        of_single = (
            2 * generator.integers(2, size=len(n)) if self.sampling.single_psu == "centered" else np.ones(len(n))
        )
        rescaled = np.where(n[stratum] > 1, m * (n / np.maximum(n - 1, 1))[stratum], of_single[stratum])
        return 1 + np.sqrt(1 - self.sampling.fraction)[stratum] * (rescaled - 1)


Plan: TypeAlias = Jackknife | Supplied | RaoWu


def replicate_plan(sampling: Sampling) -> Jackknife | Supplied:
    """Return the design's own replicates if it has any, and else its jackknife."""
    return Jackknife.of(sampling) if sampling.replicate_factors is None else Supplied.of(sampling)


def replicate_variance(estimates: Array, scales: Array) -> Array:
    """Return the scaled sum of squares of each column of replicates about its mean."""
    return scales @ (estimates - estimates.mean(axis=0)) ** 2

"""The log-likelihood of one person-period, and the sweep that adds it up without storing the person-periods.

A person-period has the linear predictor ``eta``, ``d`` events and the exposure ``t``. In continuous time that is its
time at risk (Friedman, 1982). In discrete time it is 1 if the period is survived, 0 if the row fails in it (Allison,
1982), and the ``s`` of `partial` if it is censored inside it; ``p`` is the chance of failing. Both ``d`` and ``t``
carry any weight::

    log       hazard = exp(eta)                l = d eta - t exp(eta)
    logit     p = 1 / (1 + exp(-eta))          l = d eta - (d + t) log(1 + exp(eta))
    cloglog   p = 1 - exp(-exp(eta))           l = d log p - t exp(eta)

Its score is ``u = dl / deta``, and its observed information is ``j = -d^2 l / deta^2``. The other symbols are those of
`person_periods`.

References
----------
Allison, P. D. (1982). Discrete-time methods for the analysis of event histories. Sociological Methodology, 13, 61-98.

Friedman, M. (1982). Piecewise exponential models for survival data with covariates. Annals of Statistics, 10, 101-113.
"""

from typing import NamedTuple

import numpy as np

from survformula._typing import Array
from survformula.numerics.jit import inlined, kernel

LINKS = ("log", "logit", "cloglog")
_LOG = LINKS.index("log")
_LOGIT = LINKS.index("logit")


class PersonPeriod(NamedTuple):
    """What one person-period adds."""

    loglik: float  # l
    score: float  # u
    information: float  # j
    expected: float  # events: t exp(eta) under the log link, and else (d + t) p


# The rows of the sums by row, in the order of those fields.
_LOGLIK, _SCORE, _INFORMATION, _EXPECTED = range(len(PersonPeriod._fields))
_CERTAIN = 700.0  # a linear predictor whose exponential is about to overflow
_ROWS_PER_BLOCK = 512
_MODERATE = 100.0  # the exponentials of two such numbers multiply without overflow


@inlined
def _person_period(link: int, eta: float, rate: float, d: float, t: float) -> PersonPeriod:
    """Return ``l``, ``u``, ``j`` and the expected events under a link of `LINKS`, given ``rate = exp(eta)``."""
    if link != _LOG and eta > _CERTAIN and t == 0:  # a certain event adds nothing
        return PersonPeriod(0.0, 0.0, 0.0, 1.0)
    trials = d + t
    if link == _LOGIT:
        p = 1 / (1 + 1 / rate)
        return PersonPeriod(d * eta - trials * np.log1p(rate), d - trials * p, trials * p / (1 + rate), trials * p)
    H = t * rate
    if link == _LOG:
        return PersonPeriod(d * eta - H, d - H, H, H)
    p = -np.expm1(-rate)
    if d == 0:
        return PersonPeriod(-H, -H, H, trials * p)
    slope = rate * np.exp(-rate) / p  # of log p
    return PersonPeriod(d * np.log(p) - H, d * slope - H, d * slope * (slope + rate - 1) + H, trials * p)


@kernel
def add_person_periods(
    link: int,
    values: Array,
    columns: Array,
    center: Array,
    gamma: Array,
    fixed: Array,
    first: Array,
    last: Array,
    head: Array,
    tail: Array,
    widths: Array,
    events: Array,
    multiples: Array,
    groups: Array,
    by_row: Array,
    gamma_scores: Array,
    gamma_information: Array,
) -> None:
    """Add every person-period to three tables. ``values`` and ``columns`` are the design's `entries`.

    ``d`` is ``events`` in a row's last period, and ``t`` is ``multiples`` times the time spent. The tables are::

        by_row[:, i]           the sums of `PersonPeriod` over the periods of row i
        gamma_scores[g, k]     the sum of u v over the rows of group g in period k; group -1 is skipped
        gamma_information[k]   the sum of j v (v, f)' over the rows in period k, unless the table is empty
    """
    n_varying, n_entries = gamma.shape[1], values.shape[1]
    n_information_entries = n_entries if len(gamma_information) else 0
    is_dense = n_entries == len(center)
    exp_gamma = np.zeros(len(gamma))
    for k in range(len(gamma) if n_varying else 0):
        exp_gamma[k] = np.exp(gamma[k, 0])
    x = np.empty(n_entries)
    nonzero = np.empty(n_entries, np.uintp)  # v is mostly indicators, so its zeros are skipped
    for i in range(len(values)):
        own = i if len(columns) > 1 else 0
        n_nonzero = 0
        for m in range(n_entries):
            x[m] = values[i, m] - center[np.uintp(columns[own, m])]
            if columns[own, m] < n_varying and x[m] != 0:
                nonzero[n_nonzero] = m
                n_nonzero += 1
        # Where v is the intercept alone, exp(eta) is a product, and the row needs one exponential.
        is_product = n_varying == 1 and n_nonzero == 1 and x[nonzero[0]] == 1 and abs(fixed[i]) < _MODERATE
        exp_fixed = np.exp(fixed[i]) if is_product else 0.0
        loglik = score = information = expected = 0.0
        for k in range(first[i], last[i] + 1):
            eta = fixed[i]
            for n in range(n_nonzero):
                eta += x[nonzero[n]] * gamma[k, np.uintp(columns[own, nonzero[n]])]
            spent = tail[i] if k == last[i] else head[i] if k == first[i] else widths[k]
            d = events[i] if k == last[i] else 0.0
            rate = exp_fixed * exp_gamma[k] if is_product and abs(gamma[k, 0]) < _MODERATE else np.exp(eta)
            term = _person_period(link, eta, rate, d, multiples[i] * spent)
            loglik += term.loglik
            score += term.score
            information += term.information
            expected += term.expected
            for n in range(n_nonzero):
                a, v = np.uintp(columns[own, nonzero[n]]), x[nonzero[n]]
                if groups[i] >= 0:
                    gamma_scores[groups[i], k, a] += term.score * v
                if is_dense and len(columns) == 1:  # without the look-up, the loop vectorises
                    for m in range(n_information_entries):
                        gamma_information[k, a, m] += term.information * v * x[m]
                else:
                    for m in range(n_information_entries):
                        gamma_information[k, a, np.uintp(columns[own, m])] += term.information * v * x[m]
        by_row[_LOGLIK, i], by_row[_SCORE, i] = loglik, score
        by_row[_INFORMATION, i], by_row[_EXPECTED, i] = information, expected


@kernel
def add_totals(
    first: Array, last: Array, head: Array, tail: Array, widths: Array, events: Array, weight: Array, strata: Array,
    out: Array,
) -> None:  # fmt: skip
    """Add each row's weighted events to ``out[0, stratum, k]``, and its time spent to ``out[1, stratum, k]``."""
    for i in range(len(weight)):
        if weight[i] != 0 and first[i] <= last[i]:
            s = strata[i]
            out[0, s, last[i]] += weight[i] * events[i]
            out[1, s, last[i]] += weight[i] * tail[i]
            for k in range(first[i], last[i]):
                out[1, s, k] += weight[i] * (head[i] if k == first[i] else widths[k])


@kernel
def add_cells(
    link: int, bounds: Array, columns: Array, values: Array, offset: Array, params: Array, d: Array, t: Array,
    gradient: Array, upper: Array,
) -> float:  # fmt: skip
    """Return the sum of ``l`` over the rows ``z`` of a sparse table. Add ``u z``, and the upper half of ``j z z'``.

    The last is summed in blocks, for the reason that `coded.add_upper_gram` gives.
    """
    loglik, width = 0.0, np.uintp(len(gradient))
    block, rows_per_block = np.zeros(len(upper)), max(_ROWS_PER_BLOCK, len(upper) // 200)
    for i in range(len(d)):
        if d[i] != 0 or t[i] != 0:
            begin, end = np.uintp(bounds[i]), np.uintp(bounds[i + 1])
            eta = offset[i]
            for a in range(begin, end):
                eta += values[a] * params[np.uintp(columns[a])]
            term = _person_period(link, eta, np.exp(eta), d[i], t[i])
            loglik += term.loglik
            for a in range(begin, end):
                row, jz = np.uintp(columns[a]), term.information * values[a]
                gradient[row] += term.score * values[a]
                for b in range(a, end):
                    block[row * width + np.uintp(columns[b])] += jz * values[b]
        if (i + 1) % rows_per_block == 0 or i + 1 == len(d):
            for cell in range(len(upper)):
                upper[cell] += block[cell]
                block[cell] = 0.0
    return loglik

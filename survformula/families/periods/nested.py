"""Normal effects on the link of a discrete-time model.

They do not multiply the cumulative hazard, so the person-periods are swept at every node of `frailty.quadrature`. A
row's derivatives by its groups' effect are the sums of the ``u`` and ``-j`` of `sweep`.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from survformula._typing import Array
from survformula.families.hazards.nested import Request
from survformula.numerics.coded import dense
from survformula.numerics.newton import Point, added
from survformula.regression.frailty.quadrature import Integral, NormalLevel, innermost_rule

from .person_periods import PeriodHazards, PeriodTerms


class OnTheLink:
    """The `Conditional` of a discrete-time model, and the `Members` of its innermost level."""

    def __init__(self, request: Request) -> None:
        self.rows, self.codes, self.width = request.rows, request.nesting.codes, request.width
        assert isinstance(self.rows.hazards, PeriodHazards)
        self.terms = self.rows.hazards.at(request.params)
        rule, parent = innermost_rule(request.n_nodes), request.nesting.parents[-1]
        self.innermost = NormalLevel(self, rule, parent, request.theta[-1], self.width - 1, self.width)
        n = len(request.params)
        self._point = Point(0.0, np.zeros(n), np.zeros((n, n)))
        self._row_scores = np.zeros((len(self.codes), n)) if request.by_row else None
        self._row_expected = np.zeros(len(self.codes))

    def _shifted(self, T: Array) -> PeriodTerms:
        return replace(self.terms, fixed=self.terms.fixed + T[self.codes])

    def given(self, T: Array) -> Integral:
        """Return the members' sums in each group above, whose effects add up to ``T``."""
        sums = self._shifted(T).by_row(self.rows.deaths)
        by_row = (sums.loglik, sums.score, -sums.information)
        value, slope, curvature = (np.bincount(self.codes, self.rows.copies * each) for each in by_row)
        return Integral(value, slope, curvature, partial(self._scores, T))

    def _scores(self, T: Array, group_weight: Array) -> Array:
        terms, d, c, w = self._shifted(T), self.rows.deaths, self.rows.copies, group_weight[self.codes]
        if self._row_scores is None:
            self._point = added([self._point, terms.point(events=d * c * w, multiples=c * w)])
        else:
            self._row_scores += dense(terms.gradients(d * w, w, np.arange(len(w)), len(w)))
            self._row_expected += w * terms.chances(d)
        s = np.zeros((len(T), self.width))
        s[:, : len(self._point.gradient)] = dense(terms.gradients(d * c, c, self.codes, len(T)))
        return s

    def point(self, weight: Array) -> Point:
        """Return, once the scores have been taken, the rows' expected gradient and information."""
        return self._point._replace(loglik=0.0)

    def scores(self) -> Array:
        """Return each row's expected gradient, once the scores have been taken with weights of 1."""
        assert self._row_scores is not None
        return self._row_scores

    def expected(self) -> Array:
        """Return likewise the posterior mean of each row's expected events."""
        return self._row_expected

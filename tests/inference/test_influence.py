"""The two sums of every kind of influence agree with one another, and with its values for each row."""

import numpy as np
import pytest
from helpers import close, cohort
from scipy import sparse

import survformula as sf
from survformula.inference.influence import RowInfluence, RunningInfluence, SparseInfluence

ROWS = cohort(n=60)
RNG = np.random.default_rng(0)


def running():
    sets = sf.CoxPH("Surv(start, time, event) ~ x + strata(site)", ROWS).fit()._fit.state.rows.risksets
    return RunningInfluence(sets, RNG.uniform(size=len(sets.slots)), ROWS.event.to_numpy(float), RNG.uniform(size=60))


KINDS = {
    "rows": lambda: RowInfluence(RNG.normal(size=(60, 3)), RNG.normal(size=(3, 1))),
    "sparse": lambda: SparseInfluence(sparse.csr_array(RNG.normal(size=(60, 4)) * (RNG.uniform(size=(60, 4)) < 0.3))),
    "running": running,
}


@pytest.mark.parametrize("kind", KINDS)
def test_products_with_the_clusters_indicators_are_the_clusters_influence(kind):
    influence, groups, w = KINDS[kind](), ROWS.family.to_numpy(), ROWS.w.to_numpy()
    z = influence.products(w, np.eye(groups.max() + 1)[groups])
    close((z**2).sum(axis=-1), influence.sum_of_squares(groups, w))

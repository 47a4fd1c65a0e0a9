"""Every family x quantity x option. A family joins by a line in FAMILIES.

The yardstick is the definition: the sum over villages of an estimate's squared derivative by the village's weight.
"""

import warnings
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import close, few_events_per_group
from loading.files import reloaded

import survformula as sf

pytestmark = [
    pytest.mark.slow,
    few_events_per_group,
    pytest.mark.filterwarnings("ignore:The robust test has only 16 clusters"),
]
N_VILLAGES, TIMES, CUTS = 16, [0.3, 0.9], [0.2, 0.6]
DEATH, CAUSES = "Surv(time, event) ~ ", "Surv(time, cause) ~ "


class Family(NamedTuple):
    model: object
    formula: str
    tolerance: float = 1e-4
    lacks: tuple = ()  # quantities that the family has no meaning for


NO_MEANS = ("adjusted curves", "adjusted differences", "adjusted restricted means")
FAMILIES = {
    "Cox": Family(sf.CoxPH, DEATH + "x + z"),
    "Cox with strata": Family(sf.CoxPH, DEATH + "x + z + strata(sex)"),
    "WLW": Family(partial(sf.MarginalWLW, id="pair"), DEATH + "x + z + strata(order)", lacks=NO_MEANS),
    "multi-state": Family(sf.MultiStateCox, CAUSES + "x + z"),
    "Fine-Gray": Family(partial(sf.FineGray, cause=1), CAUSES + "x + z", 0.03),
    # Between two observed times, the variance of a curve with const() terms is held at the earlier.
    "Aalen": Family(partial(sf.AalenAdditive, max_time=1.2), DEATH + "const(x) + z", 1e-3),
    "Cox-Aalen": Family(partial(sf.CoxAalen, max_time=1.2), DEATH + "prop(x) + z"),
    "piecewise": Family(partial(sf.PiecewiseExpPoisson, cuts=CUTS), DEATH + "x + z"),
    "Weibull": Family(sf.AFT, DEATH + "x + z"),
    "Weibull frailty": Family(sf.ParametricPH, DEATH + "x + z + frailty(mother)"),
    # The errors of these take a variance as known, or rest on Laplace's approximation.
    "Cox gamma frailty": Family(sf.SharedFrailty, DEATH + "x + z + frailty(mother)", 0.1),
    "Cox log-normal frailty": Family(sf.CoxPH, DEATH + "x + z + (1 | mother)", 0.1),
}


def simulate():
    """Villages of six mothers, each with four children."""
    rng, n = np.random.default_rng(3), 24 * N_VILLAGES
    village, mother, x = np.arange(n) // 24, np.arange(n) // 4, rng.normal(size=n)
    shared = rng.normal(0, 0.7, N_VILLAGES)[village] + rng.normal(0, 0.7, n)[mother]
    death, end = rng.exponential(np.exp(-0.4 * x - 0.5 * (village % 2) - shared)), rng.uniform(0.5, 3, n)
    return pd.DataFrame(
        {
            "time": np.minimum(death, end),
            "event": death < end,
            "cause": (death < end) * rng.integers(1, 3, n),
            "x": x,
            "z": village % 2,
            "village": village,
            "mother": mother,
            "sex": mother % 2,
            "pair": np.arange(n) // 2,
            "order": np.arange(n) % 2,
            "w": rng.uniform(0.5, 2, N_VILLAGES)[village],
        }
    )


DATA = simulate()
POPULATION = DATA[::8].assign(w=1.0)  # that adjusted curves average over, whatever the fit's weights are


def with_errors(table):
    table = table if isinstance(table, pd.DataFrame) else table.to_dataframe()
    estimate = next(name for name in ("estimate", "survival", "probability", "incidence", "variance") if name in table)
    return table[estimate].to_numpy(float), table.se.to_numpy(float)


def coefficients(res):
    """Aalen's averages over time are defined given the weights, and are left out."""
    is_fixed = res.params.index.str.contains("const" if isinstance(res.model, sf.AalenAdditive) else "")
    return res.params[is_fixed].to_numpy(), res.bse[is_fixed].to_numpy()


def predicted(res):
    method = next(name for name in ("predict_states", "predict_incidence", "predict_survival") if hasattr(res, name))
    return with_errors(getattr(res, method)(DATA.iloc[[0, 30]], times=TIMES))


QUANTITIES = {
    "coefficients": coefficients,
    "predicted curves": predicted,
    "adjusted curves": lambda res: with_errors(res.adjusted_curves("z", data=POPULATION).table(TIMES)),
    "adjusted differences": lambda res: with_errors(res.adjusted_curves("z", data=POPULATION).contrast(TIMES)),
    "adjusted restricted means": lambda res: with_errors(res.adjusted_curves("z", data=POPULATION).rmst(1)),
    "frailty variance": lambda res: with_errors(res.variance_components()),
}


def quantities_of(name):
    family = FAMILIES[name]
    lacks = family.lacks if "mother" in family.formula else (*family.lacks, "frailty variance")
    return [quantity for quantity in QUANTITIES if quantity not in lacks]


def fit(name, cluster=" + cluster(village)", data=DATA, how=(), **options):
    family = FAMILIES[name]
    return family.model(family.formula + cluster, data, **options).fit(*how)


@cache
def derivatives(name, has_weights):
    """Return each quantity's derivatives by the villages' weights."""

    def estimates(village, change):
        w = (DATA.w if has_weights else 1) * (1 + change * (DATA.village == village))
        res = fit(name, data=DATA.assign(w=w), weights="w")
        return [QUANTITIES[quantity](res)[0] for quantity in quantities_of(name)]

    step = 1e-3 if FAMILIES[name].tolerance < 0.01 else 1e-2
    slopes = [
        [(up - down) / (2 * step) for up, down in zip(estimates(g, step), estimates(g, -step), strict=True)]
        for g in range(N_VILLAGES)
    ]
    return dict(zip(quantities_of(name), map(np.array, zip(*slopes, strict=True)), strict=True))


def replicate_design():
    """The jackknife's weights, moved so little that refits differ from the estimate by their influence."""
    columns = {f"r{g}": DATA.w * (1 + 0.01 * (DATA.village == g)) for g in range(N_VILLAGES)}
    design = sf.SurveyDesign(weights="w", replicate_weights=list(columns), scale=1e4)
    return {"cluster": "", "data": DATA.assign(**columns), "design": design}


DESIGN = sf.SurveyDesign(weights="w", psu="village")
# How to fit, whether with weights, and the factor on the variance.
OPTIONS = {
    "clusters": (fit, False, 1),
    "groups": (partial(fit, cluster="", how=("robust", {"groups": "village"})), False, 1),
    "weights": (partial(fit, data=DATA.assign(w=DATA.w * 1e6), weights="w"), True, 1),
    "design": (partial(fit, cluster="", design=DESIGN), True, N_VILLAGES / (N_VILLAGES - 1)),
    "replicate weights": (partial(fit, **replicate_design()), True, 1),
    "saved": (lambda name: reloaded(fit(name, weights="w")), True, 1),
    "saved without rows": (lambda name: reloaded(fit(name, weights="w"), remove_data=True), True, 1),
}


@cache
def fitted(name, option):
    return OPTIONS[option][0](name)


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize(("name", "quantity"), [(name, each) for name in FAMILIES for each in quantities_of(name)])
def test_the_error_is_that_of_the_definition(name, quantity, option):
    _, has_weights, factor = OPTIONS[option]
    expected = np.sqrt(factor * (derivatives(name, has_weights)[quantity] ** 2).sum(axis=0))
    tolerance = FAMILIES[name].tolerance
    if option in ("replicate weights", "saved without rows"):  # a finite step; a grid of times
        tolerance = max(tolerance, 0.01)
    close(QUANTITIES[quantity](fitted(name, option))[1], expected, tolerance)


@pytest.mark.parametrize("how", [("jackknife",), ("bootstrap", {"reps": 40, "seed": 1})], ids=lambda how: how[0])
@pytest.mark.parametrize("name", FAMILIES)
def test_after_resampling_curves_are_robust_over_the_same_units(name, how):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Of 40 replicates")
        resampled = predicted(fit(name, how=how))[1]
    assert np.all(resampled > 0.7 * predicted(fitted(name, "clusters"))[1])


@pytest.mark.parametrize(
    "name", [name for name in FAMILIES if name not in ("Aalen", "Cox-Aalen") and "eibull" not in name]
)
def test_the_test_of_proportionality_follows_the_clusters(name):
    clustered = fitted(name, "clusters").test_ph()
    close(fit(name, weights=np.ones(len(DATA))).test_ph(), clustered, 1e-5)
    close(fitted(name, "groups").test_ph(), clustered, 1e-5)


@pytest.mark.parametrize("model", [partial(sf.CoxPH, ties="breslow"), partial(sf.PiecewiseExpPoisson, cuts=CUTS)])
def test_copies_within_a_cluster_add_nothing(model):
    once, four = (model(DEATH + "x + z + cluster(village)", pd.concat([DATA] * k)).fit() for k in (1, 4))
    close(four.test_ph(), once.test_ph(), 1e-6)
    for quantity in ("coefficients", "predicted curves", "adjusted restricted means"):
        close(QUANTITIES[quantity](four), QUANTITIES[quantity](once), 1e-6)

import numpy as np
import pandas as pd
import pytest
from families.states.cases import MOVES, histories, mgus, two_causes
from helpers import close, jackknife_by_hand, notes_of, r_cases, repeated, same_fit

import survformula as sf

FORMULA = "Surv(time, cause) ~ x + z"
NEW = pd.DataFrame({"x": [0.5, -1], "z": [1, 0], "site": ["north", "south"]})


@pytest.fixture(scope="module")
def res():
    return sf.MultiStateCox(FORMULA, two_causes()).fit()


@r_cases("states", "cause_specific")
def test_equals_r(case):
    res = sf.MultiStateCox(case["formula"], mgus(), ties=case["ties"]).fit()
    for name in ("params", "bse", "llf"):
        close(getattr(res, name), case[name], 1e-6)
    probability = res.predict_states({"age": [70], "sex": ["M"]}, case["times"]).probability
    close(probability.isel(state=0), case["event_free"], 1e-6)
    if case["ties"] == "breslow":
        close(probability, case["probability"], 1e-6)


@r_cases("states", "histories")
def test_moves_that_go_back_equal_r(case):
    res = sf.MultiStateCox("Surv(start, stop, to) ~ x", histories(), **MOVES).fit("robust")
    close(res.params, case["params"], 1e-6)
    close(res.bse, case["robust"], 1e-6)


def test_each_transition_is_its_own_cox_model(res):
    parts = [sf.CoxPH(f"Surv(time, cause == {k}) ~ x + z", two_causes()).fit() for k in (1, 2)]
    close(res.params, [each.params for each in parts])
    close(res.residuals().T, [each.residuals() for each in parts], 1e-6)
    close(res.predict(NEW).T, [each.predict(NEW) for each in parts], 1e-6)
    close(res.baseline([5]).cumhaz, [each.baseline([5]).cumhaz for each in parts], 1e-6)
    close(res.test_ph("identity").chi2[:4], [each.test_ph("identity").chi2[:2] for each in parts], 1e-5)
    difference, variance = parts[0].params - parts[1].params, parts[0].cov_params() + parts[1].cov_params()
    close(res.test_equal_effects().statistic, difference @ np.linalg.solve(variance, difference), 1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"design": sf.SurveyDesign(weights="w", psu="family")}])
def test_one_cause_is_cox_and_probabilities_sum_to_one(seed, options):
    data, terms = two_causes(seed), " ~ x + z + strata(site)"
    one, cox = (model("Surv(time, event)" + terms, data, **options).fit() for model in (sf.MultiStateCox, sf.CoxPH))
    same_fit(one, cox)
    states, curves = one.predict_states(NEW, [3, 9]).isel(state=0), cox.predict_survival(NEW, [3, 9])
    close(states.probability, curves.survival)
    close(states.se, curves.se)
    two = sf.MultiStateCox("Surv(time, cause)" + terms, data, **options).fit()
    close(two.predict_states(NEW, [3, 9]).probability.sum("state"), np.ones(4))


def test_errors_of_states_agree_with_the_jackknife_of_refits():
    data = two_causes(n=400)

    def predicted(data):
        return sf.MultiStateCox(FORMULA, data).fit().predict_states(NEW[:1], [8])

    refits = np.array([predicted(data[data.family != k]).probability for k in range(80)])
    close(predicted(data).se, np.sqrt(79 * refits.var(axis=0)), 0.2)


def test_a_common_effect_is_a_stratified_model_of_stacked_rows():
    data = two_causes()
    res = sf.MultiStateCox(FORMULA, data, common="x").fit()
    stacked = pd.concat([data.assign(k=k, event=data.cause == k) for k in (1, 2)])
    same_fit(res, sf.CoxPH("Surv(time, event) ~ x + z:factor(k) + strata(k)", stacked).fit())
    with pytest.raises(sf.FormulaError, match="common= has 'y'"):
        sf.MultiStateCox(FORMULA, data, common="y")


def test_counts_and_resampling():
    data = two_causes(n=100)
    same_fit(
        *(
            sf.MultiStateCox(FORMULA, d, ties="breslow", **w).fit()
            for d, w in [(data, {"freq_weights": "k"}), (repeated(data), {})]
        )
    )
    jackknife_by_hand(lambda data: sf.MultiStateCox(FORMULA + " + cluster(family)", data), data, "family")
    model = sf.MultiStateCox(FORMULA, data)
    close(model.fit("bootstrap", {"reps": 200, "seed": 1}).bse, model.fit("robust").bse, 0.3)


def test_adjusted_incidence_is_the_mean_prediction(res):
    table = res.adjusted_curves("z", [1]).table([4, 9])
    close(table.probability, res.predict_states(two_causes().assign(z=1), [4, 9]).probability.mean("obs").T)
    alone = res.adjusted_curves("z", [1], NEW[:1]).table([4, 9])
    close(alone.se, res.predict_states(NEW[:1], [4, 9]).se.T)


def test_a_transition_with_few_events_is_named():
    data = two_causes()
    data.loc[data.query("cause == 2").index[:3], "cause"] = 3
    with pytest.warns(sf.SurvivalWarning, match="initial -> 3 has too few events: 3 for 1 coefficient"):
        sf.MultiStateCox("Surv(time, cause) ~ x", data).fit()


def test_tables_and_plots_have_a_block_for_each_transition(res):
    assert "From initial to 2" in str(res.publication_table(counts=True)) and "initial -> 2" in notes_of(res)
    assert "From initial to 2" in [text.get_text() for text in res.plot_forest().get_yticklabels()]
    assert len(res.plot_residuals().axes) == len(res.plot_states(NEW, stacked=True).axes) == 2
    assert len(res.plot_states(NEW, state=1).lines) == 2
    with pytest.raises(ValueError, match=r"Use predict_states"):
        res.predict_survival(NEW)


def test_late_entrants_do_not_change_the_first_states():
    data = histories()
    late = data.query("id > 20 and start > 0")
    data = pd.concat([data.query("id <= 20"), late])
    curves = sf.AalenJohansen("Surv(start, stop, to) ~ 1", data, **MOVES).fit()
    res = sf.MultiStateCox("Surv(start, stop, to) ~ x", data, common="x", **MOVES).fit()
    close(res.predict_states({"x": [0]}, [0]).probability, curves.table([0]).estimate)
    assert str(res.publication_table()).count("All transitions") == 1

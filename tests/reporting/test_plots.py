import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import close

import survformula as sf


@pytest.fixture
def cox(rows):
    return sf.CoxPH("Surv(time, event) ~ x + f", rows).fit()


def texts(ax):
    return [each.get_text() for each in [*ax.texts, *ax.get_yticklabels()]]


@pytest.mark.parametrize("kind", ["survival", "cumhaz", "hazard", "loglog"])
def test_curves_draw_on_the_given_axes_and_change_no_setting(rows, kind):
    ax, settings = plt.subplots()[1], dict(plt.rcParams)
    assert sf.KaplanMeier("Surv(time, event) ~ f", rows).fit().plot(kind, ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "c"]
    assert dict(plt.rcParams) == settings


def test_numbers_at_risk(rows):
    ax = sf.KaplanMeier("Surv(time, event) ~ 1", rows).fit().plot(at_risk=[0, 10])
    assert {"150", str((rows.time >= 10).sum())} <= set(texts(ax))


def test_life_table_curve(rows):
    res = sf.LifeTable("Surv(time, event) ~ 1", rows, cuts=[5, 10]).fit()
    close(res.plot().lines[0].get_ydata(), [1, *res.table().survival[:2]])


def test_forest_shows_the_reference_level(cox):
    assert {"reference", "a", "b", "c", "x"} <= set(texts(cox.plot_forest()))


@pytest.mark.parametrize("scale", [0.003, 0.2, 1, 4, 40])
def test_a_forest_has_a_tick_at_one_and_keeps_its_arrows_inside(rows, scale):
    ax = sf.CoxPH(f"Surv(time, event) ~ I(x / {scale})", rows).fit().plot_forest()
    low, high = ax.get_xlim()
    assert 1 in ax.get_xticks() and all(low < x < high for line in ax.lines for x in line.get_xdata())


def test_shared_axes_take_in_every_curve(rows):
    left, right = plt.subplots(1, 2, sharey=True)[1]
    sf.KaplanMeier("Surv(time, event) ~ 1", rows.assign(event=rows.event * (rows.x < -1))).fit().plot("cumhaz", ax=left)
    sf.KaplanMeier("Surv(time, event) ~ 1", rows).fit().plot("cumhaz", ax=right)
    assert left.get_ylim()[0] == 0 and left.get_ylim()[1] >= right.lines[0].get_ydata().max() > left.dataLim.y1


def test_an_aalen_plot_explains_its_band(rows):
    res = sf.AalenAdditive("Surv(time, event) ~ z", rows, max_time=10).fit()
    for legend in (res.plot_cumulative(bands=True).legends[0], res.plot_cumulative("z", bands=True).get_legend()):
        assert "95% band for the whole curve" in [text.get_text() for text in legend.get_texts()]


def test_a_cox_fit_over_the_data_of_its_own_strata_is_their_curve(rows):
    ax = sf.CoxPH("Surv(time, event) ~ strata(f)", rows).fit().plot_survival(by="f")
    for data, fitted in zip(ax.lines[::2], ax.lines[1::2], strict=True):
        at = np.searchsorted(data.get_xdata(), fitted.get_xdata(), side="right") - 1
        assert np.abs(data.get_ydata()[at] - fitted.get_ydata())[fitted.get_xdata() < 15].max() < 0.02


def test_the_adjusted_loglog_plot_is_of_a_stratified_fit(cox, rows):
    stratified = sf.CoxPH("Surv(time, event) ~ x + strata(f)", rows).fit()
    for line, level in zip(cox.plot_loglog("f").lines, "abc", strict=True):
        curve = stratified.predict_survival({"x": [rows.x.mean()], "f": [level]}, line.get_xdata())
        close(line.get_ydata(), np.log(curve.cumhaz))


def test_panels(cox):
    assert len(cox.plot_schoenfeld().axes) == 3 and len(cox.plot_dfbeta("f").axes) == 2
    close(cox.plot_schoenfeld("x").lines[0].get_ydata(), cox.residuals("scaled_schoenfeld").x)
    with pytest.raises(ValueError, match="choose one"):
        cox.plot_dfbeta(ax=plt.subplots()[1])


def test_residual_plots(cox, rows):
    close(cox.plot_residuals("deviance", "x").lines[0].get_data(), [rows.x, cox.residuals("deviance")])
    x, y = cox.plot_coxsnell().lines[1].get_data()
    assert np.median(np.abs(x - y)) < 0.1


def test_predicted_curves_are_labelled_by_what_differs(cox):
    ax = cox.plot_survival({"x": [0, 0], "f": ["a", "c"]})
    assert [line.get_label() for line in ax.lines] == ["f = a", "f = c"]

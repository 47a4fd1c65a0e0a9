import matplotlib.text
import pytest
from loading.files import reloaded

import survformula as sf
from survformula.formula.labels import Labels

TEXTS = {"x": "Weight", "z": "Twin", "f": "Region", "site": "Hospital", "family": "Mother", "k": "Kind"}


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("C(f, Treatment(reference='x, y)'))", "Region"),
        ("relevel(factor(z), '1')", "Twin"),
        ("strata(f, site)", "Region, Hospital"),
        ("I(x > 2)", "Weight > 2"),
        ("log(x)", "log(Weight)"),
        ("I(f == 'x')", "Region == 'x'"),
        ("C(x) + C(z)", "C(Weight) + C(Twin)"),
        ("scale(x)", "Weight (per SD)"),
        ("x.y", "x.y"),
        ("sqrt(x + 1)", "Root"),
        ("blank", "blank"),
    ],
)
def test_variables_in_words(name, words):
    assert Labels().updated(TEXTS | {"sqrt(x+1)": "Root", "blank": ""}).variable(name) == words


def words_in(drawn):
    return {each.get_text() for each in drawn.figure.findobj(matplotlib.text.Text)}


@pytest.mark.parametrize("way", ["attrs", "model", "call", "file"])
def test_labels_reach_tables_and_plots_and_leave_names(rows, way):
    rows.attrs["variable_labels"] = TEXTS if way in ("attrs", "file") else {"x": "Old"}
    on_model, on_call = ({"labels": TEXTS} if way == each else {} for each in ("model", "call"))
    res = sf.CoxPH("Surv(time, event) ~ x + C(f, Treatment('b')) * C(z)", rows, **on_model).fit()
    curves = sf.KaplanMeier("Surv(time, event) ~ site + factor(z)", rows, **on_model).fit()
    if way == "file":
        res, curves = reloaded(res), reloaded(curves)
    for table in (res.publication_table(**on_call), sf.publication_table(res, **on_call), sf.compare(res, **on_call)):
        assert all(word in str(table) for word in ("Weight", "Region", "a \u00d7 Twin: 1")) and "[T." not in str(table)
    assert {"Weight", "Region \u00d7 Twin"} <= words_in(res.plot_forest(**on_call))
    for plot in (res.plot_schoenfeld, res.plot_dfbeta):
        assert {"Weight", "Region: a", "Region: c \u00d7 Twin: 1"} <= words_in(plot(**on_call))
    assert "Twin" in words_in(res.plot_survival(by="z", **on_call))
    assert "Weight" in words_in(res.plot_residuals(against="x", **on_call))
    assert "Weight = 1" in words_in(res.plot_survival({"x": [0, 1], "f": "a", "z": 0}, **on_call))
    assert "Hospital=north, Twin=1" in words_in(curves.plot(at_risk=True, **on_call))
    assert "C(z)[T.1]" in res.params and "C(z)[T.1]" in str(res.summary())
    assert "site=north, factor(z)=1" in set(curves.table().group)


def test_event_types_and_notes_are_in_words(rows):
    rows = rows.assign(id=rows.index // 2, k=rows.index % 2)
    rows.loc[(rows.f == "c") & (rows.k == 1), "event"] = 0
    formula = "Surv(time, event) ~ f + strata(k) + cluster(id)"
    with pytest.warns(sf.SurvivalWarning, match="Infinite"):
        table = sf.MarginalWLW(formula, rows, effects="event_specific", labels=TEXTS).fit().publication_table()
    assert (
        "b \u00d7 Kind: 0" in str(table) and "Infinite estimate for Region: c" in str(table) and "[" not in str(table)
    )


def test_labels_must_be_a_dict(rows):
    with pytest.raises(TypeError, match="must be a dict"):
        sf.CoxPH("Surv(time, event) ~ x", rows, labels=["Weight"])

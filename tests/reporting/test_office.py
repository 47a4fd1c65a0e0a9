import io

import docx
import openpyxl
import pandas as pd
import pytest
from docx.oxml.ns import qn
from helpers import close

import survformula as sf
from survformula.reporting import office


@pytest.fixture
def cox(rows):
    return sf.CoxPH("Surv(time, event) ~ x + f", rows.replace({"f": {"b": "=1+1", "c": "#N/A\x07"}})).fit()


def in_word(table):
    table.to_docx(file := io.BytesIO())
    return docx.Document(file)


def in_excel(table):
    table.to_excel(file := io.BytesIO())
    return openpyxl.load_workbook(file).active


def rules(table):
    """Return the row and the edge of each rule."""
    borders = ((k, each) for k, row in enumerate(table.rows) for each in row._tr.iter(qn("w:tcBorders")))
    return {(k, edge.tag.split("}")[1]) for k, each in borders for edge in each}


def test_word_has_three_rules_indented_levels_and_footnotes(cox):
    document = in_word(cox.publication_table())
    [table] = document.tables
    assert rules(table) == {(0, "top"), (0, "bottom"), (len(table.rows) - 1, "bottom")}
    labels = {row.cells[0].text: row.cells[0].paragraphs[0].paragraph_format.left_indent for row in table.rows}
    assert labels["a"] > 0 and labels["f"] is None
    assert "150 rows" in next(each.text for each in document.paragraphs if each.style.name == "Table Note")


@pytest.mark.parametrize(("n_fits", "is_landscape"), [(2, False), (9, True), (30, True)])
def test_a_table_fits_its_page(cox, n_fits, is_landscape):
    document = in_word(sf.compare([cox] * n_fits, show="ci"))
    [page] = document.sections
    assert (page.page_width > page.page_height) == is_landscape
    room = page.page_width - page.left_margin - page.right_margin
    close(sum(column.width for column in document.tables[0].columns), room, 2e-3)


def test_excel_has_numbers_in_full_and_no_formula(cox):
    cells = [[cell for cell in row if cell.value is not None] for row in in_excel(cox.publication_table()).rows]
    by_label = {row[0].value: row for row in cells if row}
    close([cell.value for cell in by_label["x"][1:5]], cox.hazard_ratios().loc["x"], 1e-12)
    assert "=1+1" in by_label and {cell.data_type for row in cells for cell in row} == {"s", "n"}


def test_every_summary_can_be_written(cox, rows):
    curves = sf.KaplanMeier("Surv(time, event) ~ z", rows).fit()
    for summary in (cox.summary(), cox.summary2(), curves, sf.logrank_test("Surv(time, event) ~ z", rows)):
        assert in_word(summary).tables and any(cell.data_type == "n" and cell.value for cell in in_excel(summary)["B"])
    assert {"0", "1"} <= {cell.value for cell in in_excel(curves)["A"]}  # a level is a label


def test_a_report_keeps_its_order(rows, tmp_path):
    cox = sf.CoxPH("Surv(time, event) ~ x + f", rows).fit()
    items = ["# Results\nSome text.", cox, cox.plot_forest(), cox.hazard_ratios(), "The end."]
    sf.write_report(tmp_path / "a.docx", *items)
    document = docx.Document(tmp_path / "a.docx")
    assert [(each.text, each.style.name) for each in document.paragraphs[:2]] == [
        ("Results", "Heading 1"),
        ("Some text.", "Normal"),
    ]
    assert len(document.inline_shapes) == 1 and document.tables[-1].rows[1].cells[0].text == "x"
    sf.write_report(tmp_path / "a.xlsx", *items)
    sheets = pd.read_excel(tmp_path / "a.xlsx", sheet_name=None, header=None)
    assert len(sheets) == 3 and list(sheets.values())[-1].iloc[-1, 0] == "The end."


def test_mistakes(cox, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"ends in \.docx"):
        sf.write_report(tmp_path / "a.pdf", cox)
    with pytest.raises(TypeError, match="cannot write a CoxPH"):
        sf.write_report(tmp_path / "a.docx", cox.model)
    monkeypatch.setattr(office, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"survformula\[office\]"):
        cox.summary().to_docx(tmp_path / "a.docx")
    assert not list(tmp_path.iterdir())

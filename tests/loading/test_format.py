"""A file holds what was learned, in the format's own words, whatever the code calls it."""

import ast
import io
import os
import re
import shutil
import subprocess
import sys
import tokenize
from pathlib import Path

import pytest
from helpers import close, few_events_per_group
from loading.files import manifest, members, records, saved
from loading.fits import CURVES, FITS, SAVED, fitted

import survformula as sf

PACKAGE = Path(sf.__file__).parent
PAGE = Path(__file__).parents[2] / "docs" / "saved-fits.md"
OTHERS_NAMES = {"_cache", "_use_t"}  # statsmodels looks for these
# Fields of internal classes, whose names format 1 held.
INTERNAL_NAMES = {"estimable", "loglik", "is_baseline", "row_design", "strata_levels", "log_frailties"}
SAVE_AGAIN = """
import sys, warnings, pathlib, survformula as sf
warnings.simplefilter("ignore")
assert pathlib.Path(sf.__file__).is_relative_to(pathlib.Path.cwd())
for path in sorted(pathlib.Path().glob("*.zip")):
    sf.load(path).save(path.with_suffix(".again"))
print(*sf.load(sys.argv[1]).get_robustcov_results().bse)
"""

pytestmark = few_events_per_group


@pytest.fixture(scope="module")
def files():
    return {name: saved(fitted(name)) for name in FITS | CURVES}


def private_attributes():
    """Return the private attributes and methods that the package's classes define or use."""
    nodes = (node for path in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    on_self = (node for node in nodes if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "self")
    return {node.attr for node in on_self if re.fullmatch(r"_[a-z]\w*[^_]", node.attr)} - OTHERS_NAMES


class RenamedLayouts(ast.NodeTransformer):
    """Points layouts at renamed attributes. A layout's keywords are the file's names, and ``.of`` gives the code's."""

    def __init__(self, names):
        self.names = names

    def renamed(self, source):
        return ast.Constant(".".join(f"{part}_renamed" if part in self.names else part for part in source.split(".")))

    def visit_Call(self, call):
        self.generic_visit(call)
        if getattr(call.func, "attr", "") == "of" or getattr(call.func, "id", "") == "itself":
            call.args = [
                self.renamed(each.value) if isinstance(each, ast.Constant) and isinstance(each.value, str) else each
                for each in call.args
            ]
        if getattr(call.func, "id", "") == "Layout":
            for field in (each for each in call.keywords if each.arg in self.names):
                kind = ast.Call(ast.Attribute(field.value, "of"), [self.renamed(field.arg)], [])
                field.arg, field.value = None, ast.Dict([ast.Constant(field.arg)], [kind])
        return call


def rename(path, names):
    """Rename identifiers in a source file, and leave its strings alone, but for the attributes that layouts name."""
    source = path.read_text("utf-8")
    if "storage.layouts import" in source:
        source = ast.unparse(RenamedLayouts(names).visit(ast.parse(source)))
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    lines = source.splitlines(keepends=True)
    for token in reversed([token for token in tokens if token.type == tokenize.NAME and token.string in names]):
        line, end = token.end
        lines[line - 1] = f"{lines[line - 1][:end]}_renamed{lines[line - 1][end:]}"
    # Before Python 3.12 an f-string is one token, so the attributes inside it are renamed here.
    dotted = re.compile(rf"(?<=[\w)\]]\.)({'|'.join(names)})\b")
    f_string = re.compile(r"f[\"']")
    path.write_text(
        "".join(dotted.sub(r"\1_renamed", line) if f_string.search(line) else line for line in lines), "utf-8"
    )


@pytest.mark.slow
def test_renaming_private_attributes_changes_no_file(files, tmp_path):
    names = (private_attributes() | INTERNAL_NAMES) - {path.stem for path in PACKAGE.rglob("*.py")}
    assert {"_spec", "_fit", "_quantities", "_coefficients"} <= names
    shutil.copytree(PACKAGE, tmp_path / "survformula", ignore=shutil.ignore_patterns("__pycache__"))
    for path in (tmp_path / "survformula").rglob("*.py"):
        rename(path, names)
    for name, file in files.items():
        (tmp_path / f"{name}.zip").write_bytes(file.getvalue())
    old = SAVED / "1" / "cox_counts.zip"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", SAVE_AGAIN, old], cwd=tmp_path, env=environment, text=True)
    close(printed.split(), fitted("cox_counts").get_robustcov_results().bse)
    for name, file in files.items():
        assert members(tmp_path / f"{name}.again") == members(saved(sf.load(file))), name


def test_no_file_holds_generated_python_or_another_librarys_state(files):
    for file in files.values():
        text = members(file)["fit.json"].decode()
        assert not re.search(r'_column\d|"_\w+"|norms2', text)
    assert manifest(files["cox"])["fit"]["inputs"]["encoding"]["variables"][0]["text"] == "ns(age, 2)"


def all_fields(field):
    if isinstance(field, list):
        return {name for each in field for name in all_fields(each)}
    return {name for _, record in records(field) for name, each in record.items() for name in {name, *all_fields(each)}}


def test_the_manual_names_every_field(files):
    fields = {name for file in files.values() for name in all_fields(manifest(file))}
    assert fields - set(re.findall(r"`([\w$]+)`", PAGE.read_text("utf-8"))) == set()

import csv
import io
import re

import pytest
from markdown_it import MarkdownIt
from PIL import Image

from eacp.errors import InputError
from eacp.experiment.results import Findings
from eacp.report.export import export_files, write_files
from eacp.report.tables.table import to_csv

ESTIMATE = {"mean_size": 2.0, "estimated_coverage": 0.7}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, result, awkward_names):
    results = [result("_x", shift=name, model="$\\oops$") for name in awkward_names[1:]]
    results += [
        result(method, shift="<b>x", model="$\\oops$", more={"coverage_sd": 0.01}) for method in ("=1+1", "oracle")
    ]
    folder = tmp_path_factory.mktemp("export") / "new" / "folder"
    write_files(export_files(Findings("run", results)), folder)
    return folder


def test_each_table_and_figure_comes_in_each_format(folder):
    tables = {f"table-{name}.{kind}" for name in ("summary", "shifts", "oracle") for kind in ("csv", "md", "tex")}
    figures = {"figure-coverage-against-size.png", "figure-coverage-against-size.pdf"}
    assert {path.name for path in folder.iterdir()} == {"results.csv", *tables, *figures}
    assert Image.open(folder / "figure-coverage-against-size.png").width == 2100
    pdf = (folder / "figure-coverage-against-size.pdf").read_bytes()
    assert pdf.startswith(b"%PDF")
    assert b"/Type3" not in pdf


def test_csv_has_bare_numbers_and_no_formulas(folder):
    header, *rows = csv.reader(io.StringIO((folder / "table-shifts.csv").read_text(encoding="utf-8")))
    oracle = "oracle (sees the test labels)"
    assert header == ["shift", "quantity", "_x", "'=1+1", "'=1+1 sd", oracle, f"{oracle} sd", "notes"]
    assert [row[0] for row in rows[::3]] == ["'=1+1", "a_b%|", "$x$", "_x", "[red]$\\oops$", "<b>x"]
    assert rows[-3][2:7] == ["", "0.8", "0.01", "0.8", "0.01"]
    assert rows[-3][7].startswith("'=1+1: below the target")


def test_markdown_renders_names_as_typed(folder, awkward_names):
    tokens = MarkdownIt().enable("table").parse((folder / "table-shifts.md").read_text(encoding="utf-8"))
    parts = [part for token in tokens for part in token.children or ()]
    assert {part.type for part in parts} == {"text"}
    assert {*awkward_names, "oracle*", "* sees the test labels"} <= {part.content for part in parts}


def test_latex_escapes_names_and_keeps_its_columns(folder):
    text = (folder / "table-shifts.tex").read_text(encoding="ascii")
    rows = [line.removesuffix(r" \\").split(" & ") for line in text.splitlines() if line.endswith(r"\\")]
    assert rows[0] == ["shift", "quantity", r"\_x", "=1+1", "oracle{*}"]
    assert [row[0] for row in rows[1::3]] == [
        *("=1+1", r"a\_b\%\textbar{}", r"\$x\$", r"\_x"),
        *(r"{[}red{]}\$\textbackslash{}oops\$", r"\textless{}b\textgreater{}x"),
    ]
    assert ({len(row) for row in rows}, r"\begin{tabular}{llrrr}" in text) == ({5}, True)
    assert "{*} sees the test labels" in text


def test_a_long_latex_table_breaks_across_pages(result, tmp_path):
    write_files(export_files(Findings("run", [result(shift=str(at), metrics=ESTIMATE) for at in range(30)])), tmp_path)
    text = (tmp_path / "table-shifts.tex").read_text()
    assert re.findall(r"\\(begin|end){(\w+)}", text) == [("begin", "longtable"), ("end", "longtable")]


def test_names_neither_leave_the_folder_nor_share_a_file(result, tmp_path):
    results = [
        result(model=model, shift=f"c{at}/1", corruption=f"c{at}", severity=1, metrics=ESTIMATE)
        for model in ("../a", "A", "x" * 300)
        for at in range(9)
    ]
    write_files(files := export_files(Findings("run", results)), tmp_path)
    assert (paths := {tmp_path / name for name in files}) == set(tmp_path.iterdir())
    assert len({path.name.lower() for path in paths}) == len(paths)
    assert "(A, target 0.90)" in (tmp_path / "table-corruptions-a-2.md").read_text()


def test_a_folder_that_cannot_be_written_is_named(result, tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match=r"Cannot write .*taken.* Choose another folder"):
        write_files(export_files(Findings("run", [result()])), tmp_path / "taken")


def test_results_csv_has_a_row_for_each_result(result):
    results = [result("oracle", model="=1+1", more={"lce": -0.01}), result(metrics={}, error="-1 is no class")]
    rows = csv.DictReader(io.StringIO(to_csv(results)))
    assert [[row[name] for name in ("model", "sees_labels", "coverage", "lce", "error")] for row in rows] == [
        ["'=1+1", "True", "0.8", "-0.01", ""],
        ["net", "False", "", "", "'-1 is no class"],
    ]

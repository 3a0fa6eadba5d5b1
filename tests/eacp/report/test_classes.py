import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
from rich.console import Console

from eacp import InputError
from eacp.conformal.sets.breakdown import Breakdown
from eacp.errors import spelling_settings
from eacp.experiment.results import Findings
from eacp.report.answer import answers
from eacp.report.caveats import caveats
from eacp.report.page import render_page
from eacp.report.tables.classes import class_tables
from eacp.report.tables.table import as_csv, as_latex
from eacp.report.terminal import terminal_tables
from flows.cli.command import as_flag

EVEN, UNEVEN = {"cat": (900, 1000), "fox": (91, 101)}, {"cat": (990, 1000), "fox": (0, 101)}
FOX = "class 'fox' in 0 of its 101 rows on night"


def table(figures):
    hits, counts = map(list, zip(*figures.values(), strict=True))
    return Breakdown(0.1, list(range(len(hits))), list(figures), counts, hits, counts)


@pytest.fixture(autouse=True)
def _on_the_command_line():
    with spelling_settings(as_flag):
        yield


@pytest.fixture
def measured(result):
    def make(method, classes, coverage=0.9, size=3.0, groups=None, **more):
        tables = {"class": table(classes)} | ({"group": table(groups)} if groups else {})
        return result(method, coverage, size, tables=tables, more={"n": 1101}, **more)

    return make


def printed(results):
    console = Console(width=400, file=io.StringIO())
    console.print(*terminal_tables(results, 400))
    return console.file.getvalue()


def weakness(results):
    return answers(results)[0].weakness


def test_the_advised_method_has_its_short_class_named(measured):
    results = [measured("auto", UNEVEN, model="new"), measured("auto", EVEN, 0.5, model="old")]
    assert answers(results)[0].headline.startswith("Use auto on new")
    assert weakness(results).startswith(f"It covers {FOX}:")
    assert "covers" not in weakness([measured("auto", EVEN)]) + printed([measured("auto", EVEN)])


def test_a_group_is_named_and_so_is_a_class_behind_a_good_mean_though_another_is_worse(measured):
    results = [
        measured("auto", UNEVEN, 0.5),
        measured("auto", {"owl": (60, 100)}, shift="fog", groups={"north": (70, 100)}),
    ]
    for text in (weakness(results), printed(results)):
        assert f"{FOX}, class 'owl' in 60 of its 100 rows on fog and group 'north' in 70 of its 100 rows" in text
    assert "--by-class" in printed(results)
    assert "--by-group" in render_page(Findings("run", results))


def test_luck_is_allowed_for_over_the_whole_run(measured):
    """0 of 3 has a chance of 0.001, which is 5% over 50."""
    others = [measured("auto", {"cat": (3, 3)}, shift=str(number)) for number in range(50)]
    assert "'fox'" in weakness([measured("auto", {"fox": (0, 3)}), *others[:49]])
    assert "'fox'" not in weakness([measured("auto", {"fox": (0, 3)}), *others])
    assert "Most classes have too few rows to be found short." in caveats([others[0], *others])


def test_a_grid_that_is_on_target_seldom_has_a_class_named(measured):
    """0.031 in theory. Judging each of the 10 results alone would name one in 0.37 of the runs."""
    hits = np.random.default_rng(0).binomial(100, 0.9, size=(1000, 10, 10)).tolist()
    runs = (
        [measured("auto", {k: (h, 100) for k, h in enumerate(each)}, shift=str(at)) for at, each in enumerate(run)]
        for run in hits
    )
    assert 0.01 < np.mean(["covers" in weakness(results) for results in runs]) <= 0.05


def test_names_stay_text_and_the_worst_comes_first(measured):
    results = [measured("auto", {"=1+1": (5, 101), "<b>[red]\x1b&": (0, 101), "fine": (9, 10)})]
    _, whole = class_tables(results)
    assert [row[0] for row in csv.reader(io.StringIO(as_csv(whole)))] == ["class", r"<b>[red]\x1b&", "'=1+1", "fine"]
    assert r"\textless{}b\textgreater{}{[}red{]}\textbackslash{}x1b\& & 101 & 0.000\ddag{}" in as_latex(whole)
    assert "<b>" not in render_page(Findings("run", results))
    assert r"'<b>[red]\x1b&'" in printed(results)


def test_a_large_grid_of_many_classes_stays_small_and_is_stored_whole(measured):
    classes = {f"a class with a long name {k}": (45 * (k != 700), 50) for k in range(1000)}
    findings = Findings("run", [measured("auto", classes, shift=str(number)) for number in range(100)])
    assert len(stored := findings.to_json()) < 100 * 10_000
    assert Findings.from_json(stored, "run") == findings
    tables = list(class_tables(findings.results))
    assert sum(len(each.rows[: each.page_rows]) for each in tables) < 1000
    assert (len(tables[1].rows), tables[1].rows[0][0].value) == (1000, "a class with a long name 700")


@pytest.mark.parametrize("damage", [{"roster": 7}, {"hits": [1]}, {"hits": [1, 102]}, {"sizes": ["x", 1]}])
def test_a_damaged_table_is_refused(damage, measured):
    stored = json.loads(Findings("run", [measured("auto", EVEN)]).to_json())
    stored["results"][0]["tables"]["class"] |= damage
    with pytest.raises(InputError, match="damaged"):
        Findings.from_json(json.dumps(stored), "run")


def test_results_of_the_release_say_that_no_class_was_checked():
    stored = (Path(__file__).parents[2] / "released/format-1/results.json").read_text("utf-8")
    assert any("No class was checked" in note for note in caveats(Findings.from_json(stored, "run").results))


def test_many_empty_sets_are_pointed_out_unless_their_rows_have_no_class(result):
    empty = result(more={"n": 100, "empty_share": 0.6})
    for text in (printed([empty]), render_page(Findings("run", [empty]))):
        assert "With splitcp on night, 60% of the sets are empty, and cover nothing. --non-empty" in text
    assert "--non-empty" not in printed([result(more={"n": 100, "empty_share": 0.2})])
    assert "--non-empty" not in printed([result(more=empty.metrics | {"n_none": 55, "n_none_empty": 55})])

import html
import io
import re
from dataclasses import replace

import numpy as np
import pytest
from rich.console import Console

from eacp.experiment.results import Findings
from eacp.report.answer import answers, answers_as_markdown
from eacp.report.marks import Standing, standing_of
from eacp.report.page import Section, render_page, sections_of
from eacp.report.terminal import print_answers, terminal_tables
from eacp.report.verdict import verdicts

BLIND = {"n": 9, "mean_size": 2.0, "estimated_coverage": 0.95}


@pytest.mark.parametrize(
    ("hits", "n", "alpha", "standing"),
    [
        (83, 100, 0.1, "falls short"),
        (25, 30, 0.1, "too few rows"),
        (90, 100, 0.1, "too few rows"),
        (10, 10, 0.1, "too few rows"),
        (95, 100, 0.1, "reached"),
        (890, 1000, 0.1, "reached"),
        (880, 1000, 0.1, "falls short"),
        (196, 200, 0.01, "too few rows"),
    ],
)
def test_the_three_standings(counted, hits, n, alpha, standing):
    assert standing_of(counted("auto", hits, n, alpha=alpha)) == standing


def test_no_number_of_rows_makes_a_coverage_of_087_reach_09(counted):
    sizes = [*range(1, 1000), 10**4, 10**6]
    assert Standing.REACHED not in {standing_of(counted("auto", int(0.87 * n), n)) for n in sizes}


def test_the_smallest_sets_that_reach_the_target_everywhere_are_advised(counted):
    figures = {
        ("small", "splitcp"): (900, 600, 1.0),
        ("small", "auto"): (900, 910, 9.0),
        ("large", "splitcp"): (900, 700, 1.0),
        ("large", "ecp2"): (920, 890, 5.0),
        ("large", "oracle"): (900, 900, 2.0),
    }
    results = [
        counted(method, each[at], 1000, each[2], model=model, shift=shift, settings={"calibration": "clean"})
        for (model, method), each in figures.items()
        for at, shift in enumerate(("day", "night"))
    ]
    (answer,) = answers(results)
    assert answer.headline == "Use ecp2 on large: it reached the target of 90% on every shift."
    assert "89.0% on night, with 5.00 classes in a set on average. That is below the target" in answer.grounds
    assert "no guarantee" in answer.weakness
    assert answer.next_step.commands == [
        "eacp predict night --calibration clean --model large --method ecp2 --out sets.csv"
    ]


def test_small_sets_are_no_merit_where_the_rows_are_too_few(counted):
    (answer,) = answers([counted("splitcp", 25, 30, 1.0), counted("auto", 27, 30, 4.0), counted("wcp", 28, 30, 90.0)])
    assert answer.headline == "Too few rows to tell: no method is shown to reach the target of 90%."
    assert answer.grounds.startswith("The most promising is auto on net.")


def test_where_even_the_best_falls_short_labels_are_the_next_step(counted):
    hits = {"ecp2": (950, 500), "eacp2": (850, 800)}
    results = [
        counted(name, each[at], 1000, shift=shift, settings={"adapter": "eta"})
        for name, each in hits.items()
        for at, shift in enumerate("ab")
    ]
    (answer,) = answers(results)
    assert answer.grounds.startswith("The nearest is eacp2 on net, which falls short.")
    assert answer.weakness.startswith("It covered too little: 80.0% on b, 85.0% on a.")
    first, audit, last = answer.next_step.commands
    assert ("--method eacp2" in first, "--sample 50" in audit, "--method eta+certified --known" in last) == (True,) * 3


def test_labels_are_spent_only_where_nothing_else_reaches_the_target(counted):
    certified = counted("certified", 900, 1000, 2.0, budget=20)
    (free,), (spending,) = (answers([counted("auto", hits, 1000), certified]) for hits in (900, 800))
    assert free.headline.startswith("Use auto on net:")
    assert "So did certified with 20 test labels on net, with 2.00 classes." in free.grounds
    assert spending.headline.startswith("Use certified with 20 test labels on net:")
    assert "--sample 20" in spending.next_step.commands[1]


@pytest.mark.parametrize(
    ("traits", "cause"),
    [
        ({"metrics": BLIND}, "there are no labels"),
        ({"metrics": {}, "error": "it broke"}, "every result failed"),
        ({"sees_labels": True}, "a method that sees all the test labels cannot be used"),
    ],
)
def test_estimates_failures_and_yardsticks_choose_nothing(result, traits, cause):
    (answer,) = answers([result("ecp2", 0.95, **traits)])
    assert answer.headline == f"Nothing can be said of the target of 90%: {cause}."


@pytest.mark.parametrize("shortfall", [0.15, -0.01])
def test_a_streams_good_mean_does_not_hide_its_worst_window(result, shortfall):
    (answer,) = answers([result("ecp2", 0.92, more={"lce": shortfall}, settings={"schedule": "sudden"})])
    assert ("worst window, on night, it covered 75.0%" in answer.weakness) == (shortfall > 0)


def test_names_stay_text_in_markdown_and_commands(counted):
    text = answers_as_markdown([counted("auto", 95, 100, model="[a](b)", shift="$(x)\n# y")])
    assert r"Use auto on \[a\](b)" in text
    assert "    eacp predict '$(x)\n    # y' --calibration" in text


def random_run(rng, counted):
    n, results = int(rng.choice([12, 40, 100, 300, 3000])), []
    methods = rng.choice(["splitcp", "ecp2", "auto", "certified", "oracle"], rng.integers(1, 5), replace=False)
    shifts = {f"s{number}": rng.random() < 0.15 for number in range(rng.integers(1, 4))}
    for model in "abc"[: rng.integers(1, 4)]:
        for method in map(str, methods):
            truth, size = rng.choice([0.75, 0.83, 0.87, 0.9, 0.93, 0.98]), rng.uniform(1, 20)
            for shift, is_blind in shifts.items():
                place = {"model": model, "shift": shift, "budget": 10 * (method == "certified")}
                made = counted(method, int(rng.binomial(n, truth)), n, size, **place)
                if rng.random() < 0.04:
                    made = replace(made, metrics={}, error="it broke")
                results.append(replace(made, metrics=BLIND) if is_blind else made)
    return results


def test_the_page_the_terminal_and_the_dashboards_never_contradict_each_other(counted):
    """What should be advised is worked out again here, from nothing but the marks that the terminal prints."""
    rng, seen = np.random.default_rng(0), set()
    for _ in range(120):
        results = random_run(rng, counted)
        sections = [Section(each.title, each.tables, []) for each in sections_of(Findings("run", results))]
        tables = {table.name: table for section in sections for table in section.tables}
        console = Console(width=100, file=io.StringIO())
        console.print(*terminal_tables(results, 100))
        printed = re.findall(r"0\.90 +(?:(\d\.\d{3})([!?]?) |~|failed)", console.file.getvalue())
        by_shift = sorted(results, key=lambda each: (each.cell.model, each.cell.shift))
        marks = {each.cell: sign if figure else None for each, (figure, sign) in zip(by_shift, printed, strict=True)}
        shifts = tables["shifts"]
        on_page = (
            shifts.text(entry) for row in shifts.rows if row[shifts.keys - 1].value == "coverage" for entry in row
        )
        assert [text for text in on_page if re.match(r"\d\.\d{3}", text)] == ["".join(p) for p in printed if p[0]]

        (verdict,), (answer,) = verdicts(results), answers(results)
        own = {}
        for each in results:
            if not each.sees_labels and each.metrics != BLIND:
                own.setdefault((each.cell.model, each.cell.column), []).append(marks[each.cell])
        reached = {pair for pair, signs in own.items() if set(signs) == {""}}
        if advised := re.match(r"Use (\w+)(?: with (\d+) test labels)? on (\w): it reached", answer.headline):
            method, budget, model = advised.groups()
            assert (model, method + f"[{budget}]" * bool(budget)) in reached
            assert f"--model {model} --method {method} " in answer.next_step.commands[-1]
            assert verdict.choice.measured[0].metrics["coverage"] > 0.87
        else:
            assert not reached
            assert "reached" not in " ".join(answer[:3])
        if ship := tables.get("ship target 0.90"):
            assert {(row[0].value, row[1].value) for row in ship.rows if row[2].value == "reached"} == reached
            assert f" on {ship.rows[0][0].value}" in answer.headline + answer.grounds.partition(".")[0]
        for row in tables["summary"].rows if "summary" in tables else ():
            count = sum(sign == "" for cell, sign in marks.items() if cell.column == row[1].value)
            assert row[3].value in (None, count)

        print_answers(results, console)
        page = html.unescape(render_page(Findings("run", results), sections))
        for shown in (page, console.file.getvalue(), answers_as_markdown(results).replace("\\", "")):
            for text in (*answer[:3], *(answer.next_step.commands if answer.next_step else ())):
                assert text in " ".join(shown.split())
        seen.add(verdict.standing)
    assert seen == set(Standing)

from dataclasses import replace

import pytest

from eacp.experiment.results import Findings
from eacp.report.advice import advise
from eacp.report.page import render_page


@pytest.fixture
def measured(result):
    return lambda *figures, n=2000, **traits: result(*figures, more={"n": n}, **traits)


def test_the_smallest_sets_that_reach_the_target_everywhere_are_advised(measured):
    figures = {
        ("small", "splitcp"): (0.9, 0.6, 1.0),
        ("small", "auto"): (0.9, 0.91, 9.0),
        ("large", "splitcp"): (0.9, 0.7, 1.0),
        ("large", "auto"): (0.92, 0.89, 5.0),
        ("large", "oracle"): (0.9, 0.9, 2.0),
    }
    results = [
        measured(method, each[at], each[2], model=model, shift=shift)
        for (model, method), each in figures.items()
        for at, shift in enumerate(("day", "night"))
    ]
    (advice,) = advise(results)
    assert advice.choice.startswith(
        "Use auto on the model large. It reached the target of 90% on both shifts, with 5.0"
    )
    assert "its lowest coverage was 89.0%" in advice.weakness
    assert "no guarantee" in advice.weakness
    assert "eacp monitor" in advice.next_step
    page = render_page(Findings("run", results))
    assert page.index(advice.choice) < page.index("<nav>")


def test_where_even_the_best_falls_short_labels_are_the_next_step(measured):
    coverages = {"ecp2": (0.95, 0.5), "auto": (0.85, 0.8)}
    results = [
        measured(name, each[at], shift=shift) for name, each in coverages.items() for at, shift in enumerate("ab")
    ]
    certified = measured("certified", 0.901, 7.0, shift="b")
    (advice,) = advise([*results, replace(certified, cell=replace(certified.cell, budget=50))])
    assert advice.choice.startswith("Use auto on the model net, with care: no method without test labels reached")
    assert advice.weakness.startswith("It covered too little on b (80.0%), a (85.0%).")
    assert advice.next_step.startswith("Label 50 random rows")
    assert advice.next_step.endswith("On b, certified with 50 labels covered 90.1%, with 7.0 classes in a set.")


def test_few_rows_and_shifts_without_labels_do_not_reassure(measured, result):
    unlabelled = result("auto", shift="new", metrics={"n": 9, "mean_size": 2.0})
    (advice,) = advise([measured("auto", 0.9, n=20), unlabelled])
    assert (
        "too few labelled rows to rule out a coverage of 72%" in advice.weakness
    )  # Clopper and Pearson's, for 18 of 20
    assert "No coverage was measured on new." in advice.weakness
    assert "Nowhere" not in advice.weakness


def test_an_estimate_chooses_nothing(result):
    (advice,) = advise([result(metrics={"mean_size": 2.0, "estimated_coverage": 0.95})])
    assert advice.choice.startswith("Without labels, no method or model can be shown to be best.")


def test_failures_and_yardsticks_get_no_advice(result, measured):
    assert not list(advise([result(metrics={}, error="it broke")]))
    assert not list(advise([measured("oracle", 0.9)]))


def test_a_stream_gets_advice_too(stream):
    (advice,) = advise([stream(), stream("dtaci")])
    assert advice.choice.startswith("Use ecp2 on the model net, with care")


@pytest.mark.parametrize(("shortfall", "said"), [(0.15, "it covered 75.0%."), (-0.01, "Nowhere")])
def test_a_streams_good_mean_does_not_hide_its_worst_window(stream, shortfall, said):
    (advice,) = advise([replace(stream(), metrics={"coverage": 0.92, "n": 2000, "mean_size": 3.0, "lce": shortfall})])
    assert "It reached the target" in advice.choice
    assert (said in advice.weakness, "Nowhere" in advice.weakness) == (True, shortfall < 0)

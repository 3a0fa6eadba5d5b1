import pytest

from eacp.experiment.results import Findings
from eacp.report.headline import caveats, harms, headline
from eacp.report.page import render_page
from eacp.report.terminal import terminal_tables


def test_of_the_methods_that_reach_the_target_the_smallest_sets_lead(result):
    results = [result(), result("ecp2", 0.95, 9.0), result("eacp2", 0.89, 6.0), result("naive", 0.87, 4.0)]
    assert headline(results) == (
        "eacp2 reached the target of 90% (coverage 89.0%, set size 6.0), with the smallest sets of the 2 methods "
        "that did so; splitcp fell short of it (coverage 80.0%, set size 3.0)."
    )


def test_a_method_that_saw_labels_never_leads_and_is_not_denied(result):
    results = [result(), result("ecp2", 0.85, 9.0), result("oracle", 0.9, 1.0)]
    assert headline(results).startswith("No label-free method reached the target of 90%: ecp2 came closest")
    assert "Left out for seeing the test labels: oracle." in caveats(results)


def test_a_lone_method_that_saw_labels_says_so(result):
    results = [result("oracle", 0.9)]
    assert headline(results).startswith("oracle (which sees the test labels) reached the target of 90%")
    assert not any("Left out" in note for note in caveats(results))


def test_cases_are_counted_so_that_a_good_mean_hides_no_miss(result):
    coverages = {"naive": (1.0, 0.86, 0.87), "ecp2": (0.9, 0.9, 0.6)}
    results = [result(name, each[at], shift=str(at)) for name, each in coverages.items() for at in range(3)]
    assert headline(results) == (
        "ecp2 reached the target of 90% in 2 of 3 cases (mean coverage 80.0%, set size 3.0), "
        "more often than any other method."
    )


def test_a_leader_that_holds_every_class_does_not_stand_alone(result):
    figures = {"wcp": [(1.0, 990.0)] * 2, "ecp2": [(0.91, 20.0), (0.87, 40.0)]}
    results = [result(name, *each[at], shift=str(at)) for name, each in figures.items() for at in range(2)]
    assert headline(results).endswith(
        " But ecp2 kept nearest to the target, with smaller sets (mean coverage 89.0%, set size 30.0)."
    )


def test_one_target_is_judged(result):
    results = [result(coverage=0.5, alpha=0.2), result(coverage=0.88)]
    assert headline(results) == "splitcp reached the target of 90% (coverage 88.0%, set size 3.0)."
    assert "The other targets are in the tables." in caveats(results)


def test_a_rule_whose_estimate_would_be_circular_claims_no_coverage(result):
    assert "cannot be estimated" in headline([result("auto", metrics={"mean_size": 2.0})])


def test_an_estimate_is_never_called_reaching_the_target(result):
    estimate = result(shift="new", metrics={"mean_size": 2.0, "estimated_coverage": 0.95})
    assert headline([estimate]) == (
        "There are no labels, so coverage is only estimated: 95% for splitcp (set size 2.0), against the target of 90%."
    )
    assert "fell short of the target of 90% (coverage 80.0%" in headline([estimate, result()])
    assert "Left out for lack of labels: 1 of 2 results." in caveats([estimate, result()])


@pytest.mark.parametrize(
    "note", ["1 of 4 results failed.", "The methods were not all measured on the same cases.", "made on the fly"]
)
def test_what_weakens_the_sentence_is_said(result, note):
    sound = [result(), result("ecp2")]
    others = [result(shift="a@fog:1", on_the_fly=True), result("ecp2", shift="a@fog:1", metrics={}, error="no")]
    assert note in " ".join(caveats(sound + others))
    assert note not in " ".join(caveats(sound))


def test_the_worst_harms_are_named_once_each_in_the_terminal_and_the_page(result):
    def hurt(shift, method, **more):
        metrics = {"harm_rows": 200, "harm_changed": 0.5} | {f"harm_{name}_accuracy": more[name] for name in more}
        return result(method, shift=shift, more=metrics, settings={"adapter": "eta"})

    results = [hurt("blind", "eta"), hurt("dark", "eta"), hurt("mild", "eta", frozen=0.6, adapted=0.5), result()]
    results += [hurt("<b>", method, frozen=0.59, adapted=0.34) for method in ("eacp1", "eacp2")]
    worst, mild, blind, rest, remedy = harms(results)
    assert worst.startswith("On <b>, adapting net with eta hurt: accuracy fell from 0.590 frozen to 0.340, measured")
    assert ("On mild" in mild, "probably hurt" in blind, "in 1 more" in rest, "guard" in remedy) == (True,) * 4
    assert harms([result()]) == []
    assert worst in list(terminal_tables(results, 80))[-1].plain
    assert worst.replace("<b>", "&lt;b&gt;") in render_page(Findings("run", results[-1:]))

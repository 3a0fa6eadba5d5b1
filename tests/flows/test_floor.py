import pytest

from eacp.conformal.sets.breakdown import Breakdown
from eacp.experiment.results import Cell, Findings, Result
from eacp.experiment.schema import Experiment
from flows.runs.outcome import Outcome, shortfalls


def check(method, metrics, **settings):
    experiment = Experiment(calibration="a", shifts=["b"], methods=["splitcp", "auto"], min_coverage=0.8, **settings)
    return " ".join(shortfalls(experiment, [Result(Cell("net", "b", method, 0.1), metrics=metrics)]))


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"coverage": 0.79, "estimated_coverage": 0.9}, "below the floor of 0.8: splitcp of net on b (0.790)"),
        ({"estimated_coverage": 0.7}, "(estimated 0.700)"),
        ({}, "cannot be checked without labels"),
    ],
)
def test_a_shortfall_is_named(metrics, message):
    assert message in check("splitcp", metrics)


def test_the_floor_itself_passes_and_other_methods_are_not_held_to_it():
    assert check("splitcp", {"coverage": 0.8, "estimated_coverage": 0.1}) == ""
    assert check("splitcp", {"coverage": 0.1}, min_coverage_methods=["AUTO"]) == ""


def test_a_budget_that_leaves_no_row_does_not_meet_the_floor():
    experiment = Experiment(calibration="a", shifts=["b"], methods=["certified"], min_coverage=0.8)
    (line,) = shortfalls(experiment, [Result(Cell("net", "b", "certified", 0.1, 50), metrics={"n": 0})])
    assert "certified[50] of net on b: no rows are left" in line


def check_classes(*figures, **settings):
    """What fails the run, and what is passed over, with these hits and rows for the classes a, b and so on."""
    experiment = Experiment(calibration="a", shifts=["b"], methods=["auto"], min_class_coverage=0.8, **settings)
    hits, counts = map(list, zip(*figures, strict=True))
    table = Breakdown(0.1, list(range(len(hits))), list("abcd"[: len(hits)]), counts, hits, counts)
    result = Result(Cell("net", "b", "auto", 0.1), tables={"class": table})
    outcome = Outcome(experiment, "1", "2", [Findings("run", [result])])
    return " ".join(outcome.problems()), " ".join(outcome.notes())


def test_a_class_with_many_rows_is_held_to_its_floor_as_measured():
    assert check_classes((24, 30), (90, 100)) == ("", "")
    assert "floor of 0.8 for classes: class 'a' (0.767 of 30 rows) with auto of net on b" in check_classes((23, 30))[0]
    assert check_classes((0, 30), min_coverage_methods=["splitcp"]) == ("", "")


def test_a_class_with_few_rows_fails_only_beyond_luck():
    """Two misses have a chance of 0.04 at the floor, and three of 0.008. Among two classes the limit is 0.025."""
    assert check_classes((22, 29), (90, 100)) == ("", "")
    assert "class 'a' (0.000 of 3 rows)" in check_classes((0, 3), (90, 100))[0]
    problem, note = check_classes((0, 2), (90, 100))
    assert (problem, note) == ("", "Too few rows, on some shift, to hold these classes to the floor: a.")
    assert "cannot be checked for auto of net on b" in check_classes((2, 2), (2, 2), (3, 3))[0]

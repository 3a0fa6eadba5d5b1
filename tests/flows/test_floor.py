import pytest

from eacp.experiment.results import Cell, Result
from flows.experiment import Experiment
from flows.outcome import shortfalls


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

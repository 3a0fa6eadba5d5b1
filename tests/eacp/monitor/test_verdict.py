import numpy as np
import pytest
from scipy.stats import binomtest

from eacp.monitor.counting import Count
from eacp.monitor.labelling import Labelled, LabelledRow, Tally
from eacp.monitor.ledger import Ledger, Step
from eacp.monitor.steps import ESTIMATE, UNFAMILIAR
from eacp.monitor.verdict import Observations, judge

FINE, LOW = 0.9, 0.6
FRESH = Count({}, [], [])


def outcomes(step, hits, n, splitcp_hits=None):
    """With the hits evenly spread."""
    spread = np.diff(np.arange(n + 1) * np.array([[hits], [hits if splitcp_hits is None else splitcp_hits]]) // n)
    return {f"{step} {row:04}": LabelledRow(step, *map(bool, spread[:, row])) for row in range(n)}


def verdict(*steps, new=False, count=FRESH, size=256, fault=None, unfamiliar=False, certified=False):
    """Each step is its estimate, then perhaps its labels' hits and number."""
    made = [Step(at, 0, {"n": size, ESTIMATE: step[0], UNFAMILIAR: unfamiliar}) for at, step in enumerate(steps)]
    labels = {key: each for at, step in enumerate(steps) if step[1:] for key, each in outcomes(at, *step[1:]).items()}
    count, measured = count.extended(labels, 0.85)
    labelled = Labelled.of(labels, fault)
    return judge(Observations(made, made if new else [], labelled, measured, count.low_steps, 0.85, certified))


@pytest.mark.parametrize("n", [1, 5, 10, 50, 200])
def test_labels_below_the_level_are_never_quiet_and_only_clear_ones_are_all_quiet(n):
    for hits in range(n + 1):
        found = verdict((FINE, hits, n))
        assert (found.status == "quiet") == (hits / n >= 0.85)
        assert ("All quiet" in found.message) == (binomtest(hits, n).proportion_ci().low >= 0.85)


@pytest.mark.parametrize(
    ("steps", "status", "basis", "announced"),
    [
        ([(FINE, 0, 2)], "unsure", "labels", []),
        ([(FINE, 1, 2)] * 4, "unsure", "labels", []),
        ([(FINE, 0, 4)] * 3, "alert", "labels", [0, 1, 2]),
        ([(FINE, 240, 256)] * 9 + [(FINE, 23, 50), (FINE, 46, 50)], "alert", "labels", [9]),
        ([(FINE, 240, 256), (FINE, 0, 1)], "quiet", "labels", []),
        ([(LOW, 230, 256)], "quiet", "labels", []),
        ([(LOW, 60, 60)], "quiet", "labels", []),
        ([(LOW, 5, 5)], "alert", "estimate", [0]),
        ([(FINE, 256, 256), (LOW,)], "alert", "estimate", [1]),
        ([(FINE, 23, 50), (LOW,)], "alert", "labels", [0, 1]),
        ([(FINE, 23, 50, 48)], "alert", "labels", [0]),
        ([(FINE, 50, 50, 23)], "unsure", "labels", []),
    ],
)
def test_labels_outrank_the_estimate_where_they_are_enough(steps, status, basis, announced):
    found = verdict(*steps, new=True)
    assert (found.status, found.basis, [step.number for step in found.announced]) == (status, basis, announced)
    assert {"labels": "measured from", "estimate": "estimated"}[basis] in found.message


@pytest.mark.parametrize(
    ("later", "start"),
    [((FINE,), "Still low"), ((FINE, 5, 5), "Still low"), ((FINE, 245, 256), "Recovered"), ((FINE, 23, 50), "ALERT")],
)
def test_an_alert_stands_until_later_labels_tell_otherwise(later, start):
    count, _ = FRESH.extended(outcomes(0, 118, 256), 0.85)
    assert verdict((FINE, 118, 256), later, count=count).message.startswith(start)


def test_one_label_does_not_overrule_an_estimate_made_from_a_window():
    assert verdict((LOW, 1, 1), new=True, size=1).status == "alert"


def test_labels_that_could_not_be_used_are_not_all_quiet():
    assert (verdict((FINE,)).status, verdict((FINE,), fault="No row matches.").status) == ("quiet", "unsure")


@pytest.mark.parametrize("steps", [[(FINE,)], [(FINE, 256, 256), (FINE,)]])
def test_without_labels_of_its_own_a_step_is_never_called_fine(steps):
    assert verdict(*steps).message.startswith("No sign of shift in the model's outputs")
    assert "Only labels can show" in verdict(*steps).message
    assert verdict(*steps, unfamiliar=True).status == "unsure"


def test_certified_sets_are_judged_by_their_own_labels_alone():
    cases = [(LOW,), (LOW, 99, 100, 20), (FINE, 23, 50, 50)]
    assert [verdict(step, new=True, certified=True).status for step in cases] == ["unsure", "quiet", "alert"]


def test_each_label_counts_once_across_runs_and_a_correction_takes_its_place():
    ledger, misses = Ledger("key"), outcomes(3, 0, 9)  # ten in a row sound the alarm

    def run(labels):
        count, low = Count.read(ledger).extended(labels, 0.85)
        count.save(ledger)
        return low

    assert [run(misses) for _ in range(3)] == [{}] * 3
    late = outcomes(1, 0, 1)
    assert run(misses | late | {"3 0004": LabelledRow(3, True, True)}) == {}
    assert run(misses | late) == {1: (1, 0, 0), 3: (9, 0, 0)}
    assert run(misses | late | outcomes(4, 0, 9)) == {}
    assert run(outcomes(5, 0, 1)) == {4: (9, 0, 0), 5: (1, 0, 0)}


def test_late_labels_in_any_order_keep_the_rate_of_false_alarms():
    """Within n labels the chance is at most n / 10,000, however often the monitor runs."""
    rng, alarmed = np.random.default_rng(0), 0
    for _ in range(100):
        count, labels = FRESH, {}
        for step in rng.permutation(25).tolist():
            labels |= {f"{step} {row}": LabelledRow(step, hit, hit) for row, hit in enumerate(rng.random(20) < 0.85)}
            count, _ = count.extended(labels, 0.85)
        alarmed += bool(count.spent)
    assert alarmed <= 5


def test_the_interval_is_the_exact_one():
    figures = Tally(50, 23, 20).metrics()
    assert (figures["coverage_low"], figures["coverage_high"]) == pytest.approx(binomtest(23, 50).proportion_ci())


@pytest.mark.parametrize(("step_of_others", "status"), [(0, "quiet"), (1, "alert")])
def test_rows_of_no_class_are_not_taken_for_unlabelled_ones(step_of_others, status):
    """87 of 100 reach the level. With 156 more at their interval's low end of 0.79, the step would not."""
    others = {f"other {row}": step_of_others for row in range(156)}
    labelled = Labelled.of(outcomes(0, 87, 100))._replace(of_no_class=others)
    steps = [Step(0, 0, {"n": 256, ESTIMATE: LOW})]
    assert judge(Observations(steps, steps, labelled, {}, [], 0.85)).status == status

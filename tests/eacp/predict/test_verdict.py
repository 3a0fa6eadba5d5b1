import pytest
from scipy.stats import binomtest

from eacp.predict.monitor.labelling import Labelled, Tally
from eacp.predict.monitor.ledger import Step
from eacp.predict.monitor.steps import ESTIMATE
from eacp.predict.monitor.verdict import judge

FINE, LOW = 0.9, 0.6


def verdict(*steps, new=False, before=(), size=256, fault=None):
    """Each step is its estimate, then perhaps its labels' hits and number."""
    made = [Step(number, 0, {"n": size, ESTIMATE: step[0]}) for number, step in enumerate(steps)]
    tallies = {number: Tally(step[2], step[1], step[1]) for number, step in enumerate(steps) if step[1:]}
    return judge(made, made if new else [], Labelled(tallies, fault), before, 0.85)


@pytest.mark.parametrize("n", [5, 10, 50, 200])
def test_labels_alert_exactly_when_a_binomial_test_rejects_the_level(n):
    for hits in range(n + 1):
        rejected = binomtest(hits, n, 0.85, alternative="less").pvalue < 0.025
        wanted = "alert" if rejected else "unsure" if hits / n < 0.85 else "quiet"
        assert verdict((FINE, hits, n)).status == wanted


@pytest.mark.parametrize(
    ("steps", "status", "basis", "announced"),
    [
        ([(FINE, 0, 2)], "unsure", "labels", []),
        ([(FINE, 1, 2)] * 4, "alert", "labels", [0, 1, 2, 3]),
        ([(FINE, 240, 256)] * 9 + [(FINE, 9, 20), (FINE, 46, 50)], "alert", "labels", [9]),
        ([(FINE, 240, 256), (FINE, 0, 1)], "quiet", "estimate", []),
        ([(LOW, 230, 256)], "quiet", "labels", []),
        ([(LOW, 60, 60)], "quiet", "labels", []),
        ([(LOW, 5, 5)], "alert", "estimate", [0]),
        ([(FINE, 256, 256), (LOW,)], "alert", "estimate", [1]),
        ([(FINE, 23, 50), (LOW,)], "alert", "labels", [0, 1]),
    ],
)
def test_labels_outrank_the_estimate_where_they_are_enough(steps, status, basis, announced):
    found = verdict(*steps, new=True)
    assert (found.status, found.basis, [step.number for step in found.announced]) == (status, basis, announced)
    assert {"labels": "measured from", "estimate": "estimated"}[basis] in found.message


@pytest.mark.parametrize(
    ("later", "start"),
    [((FINE,), "Still low"), ((FINE, 5, 5), "Still low"), ((FINE, 245, 256), "Recovered"), ((FINE, 9, 20), "ALERT")],
)
def test_an_alert_stands_until_later_labels_tell_otherwise(later, start):
    assert verdict((FINE, 118, 256), later, before={0}).message.startswith(start)


def test_one_label_does_not_overrule_an_estimate_made_from_a_window():
    assert verdict((LOW, 1, 1), new=True, size=1).status == "alert"


def test_labels_that_could_not_be_used_are_not_all_quiet():
    assert (verdict((FINE,)).status, verdict((FINE,), fault="No row matches.").status) == ("quiet", "unsure")


@pytest.mark.parametrize("tally", [Tally(50, 23, 48), Tally(50, 48, 23)])
def test_the_methods_sets_and_splitcps_are_both_held_to_the_level(tally):
    assert judge([Step(0, 0, {"n": 50})], [], Labelled({0: tally}), (), 0.85).status == "alert"


def test_the_interval_is_the_exact_one():
    figures = Tally(50, 23, 20).metrics()
    assert (figures["coverage_low"], figures["coverage_high"]) == pytest.approx(binomtest(23, 50).proportion_ci())

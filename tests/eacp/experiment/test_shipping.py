"""From models' outputs to the answer. The simulated models' probabilities are right, so the truth is known."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import ttest_rel

import eacp
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.experiment.measures.cells import evaluate_pass
from eacp.experiment.measures.studies import Request
from eacp.experiment.results import Cell, Findings, Pairing, Result
from eacp.inference.cached.passes import CachedPass, Pass
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.predict.calibration_refs import CalibrationPasses
from eacp.report.answer import answers
from eacp.report.page import render_page
from eacp.report.verdict import gap_between, verdicts


def outputs(rows, seed, blurs, scale=3):
    """Each model sees the true logits through its own noise."""
    rng = np.random.default_rng(seed)
    logits = rng.normal(size=(rows, 8)) * scale
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    return [logits + blur * rng.normal(size=logits.shape) for blur in blurs], labels


@pytest.fixture
def measure(tmp_path):
    def read(model, name, logits, labels, ids=None):
        if ids is None:
            np.savez(file := tmp_path / f"{model}-{name}.npz", logits=logits, labels=labels)
        else:
            table = pd.DataFrame(logits).add_prefix("logit_").assign(id=ids, label=labels)
            table.to_csv(file := tmp_path / f"{model}-{name}.csv", index=False)
        data = DataRef.of(DataSource(name, str(file)).read(TableSettings()).with_digests())
        return CachedPass(Pass(ModelRef.of(model, data.classes()), data, "fp32"))

    calibrations = {}

    def run(model, clean, test, methods=("splitcp",), shift="night", alpha=0.1):
        if model not in calibrations:
            calibrations[model] = CalibrationPasses(read(model, "clean", *clean))
        request = Request(list(methods), [alpha], match="id", draws=20)
        return evaluate_pass(read(model, shift, *test), calibrations[model], request).results

    return run


def said(results):
    return " ".join(" ".join(answer[:3]) for answer in answers(results))


def interval_in(text):
    return [*map(float, re.search(r"difference: (\S+) to (\S+),", text).groups())]


@pytest.fixture
def two():
    (clean, old), (test, new) = outputs(3000, 0, (0, 1.5)), outputs(1000, 1, (0, 1.5), scale=3.5)
    return [(each, old) for each in clean], [(each, new) for each in test]


def test_the_interval_is_the_paired_one_and_survives_storing(measure, two):
    results = [*measure("sharp", two[0][0], two[1][0]), *measure("dull", two[0][1], two[1][1])]
    sizes = [
        (softmax(test, axis=1) >= np.sort(softmax(clean, axis=1)[range(3000), labels])[299]).sum(axis=1)
        for (clean, labels), (test, _) in zip(*two, strict=True)
    ]
    low, high = ttest_rel(sizes[1], sizes[0]).confidence_interval()
    assert said(results).startswith("Use splitcp on sharp: it reached")
    assert interval_in(said(results)) == pytest.approx([low, high], abs=(high - low) / 5)
    assert said(Findings.from_json(Findings("run", results).to_json(), "").results) == said(results)


def test_rows_are_matched_by_id_and_checked_by_labels(measure, two):
    ids, order = np.array([f"row{number}" for number in range(1000)]), np.random.default_rng(0).permutation(1000)
    sharp, (logits, labels) = measure("sharp", two[0][0], (*two[1][0], ids)), two[1][1]

    def against(*test, shift="night"):
        return said(sharp + measure("dull", two[0][1], test, shift=shift))

    assert "Those sets are larger" in against(logits, labels, ids)
    assert against(logits[order], labels[order], ids[order]) == against(logits, labels, ids)
    assert against(logits, labels, ids, shift="dark") == against(logits, labels, ids)
    for test in ((logits[order], labels[order], ids), (logits[1:], labels[1:], ids[1:])):
        assert "may be luck, as their rows could not be paired" in against(*test)
    apart = answers(sharp + measure("dull", two[0][1], (logits[1:], labels[1:], ids[1:]), shift="dark"))
    assert [each.headline.partition(":")[0] for each in apart] == ["Use splitcp on sharp", "Use splitcp on dull"]


def test_a_budget_is_paired_too_and_a_yardstick_never_ships(measure, two):
    methods = ["oracle", "certified"]
    results = [*measure("sharp", two[0][0], two[1][0], methods), *measure("dull", two[0][1], two[1][1], methods)]
    assert said(results).startswith("Use certified with 50 test labels on sharp")
    assert "Those sets are larger" in said(results)
    assert "oracle" not in said(results)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ecp2", "auto"])
def test_the_interval_holds_the_true_difference_19_times_in_20(measure, method):
    """Both shifts have the same rows. Taken as independent they would give 83%; so would the rows' spread, for ecp2."""
    (clean, old), (plenty, _) = outputs(1000, 0, (0, 0.7)), outputs(200_000, 1, (0, 0.7), scale=1.8)
    sharp, dull = (eacp.calibrate(a, old).predict(b, rule=method).mean_size for a, b in zip(clean, plenty, strict=True))
    held = []
    for seed in range(2, 202):
        test, new = outputs(300, seed, (0, 0.7), scale=1.8)
        results = [measure(f"m{at}", (clean[at], old), (test[at], new), [method])[0] for at in (0, 1)]
        (verdict,) = verdicts(results + [replace(each, cell=replace(each.cell, shift="again")) for each in results])
        gap = gap_between(*sorted(verdict.candidates, key=lambda each: each.cell.model, reverse=True), 0.05)
        held.append(gap.low <= dull - sharp <= gap.high)
    assert 0.91 <= np.mean(held) <= 0.99


def made_up(model, coverage=0.92, size=2.0, *, n=2000, shift="night", alpha=0.1, errors=(0.01, -0.01) * 24, **more):
    margin = 1.96 * (coverage * (1 - coverage) / n) ** 0.5
    metrics = {"n": n, "coverage": coverage, "mean_size": size}
    metrics |= {"coverage_low": coverage - margin, "coverage_high": coverage + margin}
    traits = {"metrics": metrics, "pairing": Pairing("id", "a", "b", list(errors))} | more
    return Result(Cell(model, shift, "auto", alpha), **traits)


def test_the_intervals_of_many_equal_models_hold_together():
    """Unadjusted, the smallest and the largest of six would differ in over a third of the trials."""
    rng, wrong = np.random.default_rng(0), []
    for _ in range(300):
        results = [made_up(str(at), size=5 + rng.normal() / 10, errors=rng.normal(size=48) / 10) for at in range(6)]
        wrong.append(any(each.gap.low > 0 for each in verdicts(results)[0].rivals))
    assert 0.01 < np.mean(wrong) < 0.07


BLIND = {"metrics": {"n": 9, "mean_size": 1.0, "estimated_coverage": 0.99}, "pairing": None}
FAILED = {"metrics": {}, "pairing": None, "error": "out of memory"}
OTHER = {"errors": (0.01, 0.01, -0.01, -0.01) * 12}


@pytest.mark.parametrize(
    ("results", "verdict", "grounds"),
    [
        ([made_up("a"), made_up("b", size=2.01, **OTHER)], "Use auto on a", "cannot tell the two apart (95% interval"),
        ([made_up("a", 0.88, 1), made_up("b")], "Use auto on b", "No other choice reached"),
        ([made_up("a", 0.8), made_up("b", 0.7)], "No method is shown", "The nearest is auto on a"),
        ([made_up("a", 0.86, 1, n=60), made_up("b", 0.99, n=600)], "Use auto on b", "auto on a are smaller, but"),
        ([made_up("a", 0.9, n=60), made_up("b", 0.9, n=60)], "Too few rows to tell", "as low as 82.4%"),
        (
            [made_up("a", size=1), made_up("a", shift="fog", **FAILED), made_up("b"), made_up("b", shift="fog")],
            "Use auto on b",
            "Not measured on every shift: auto on a",
        ),
        (
            [made_up("a", size=1), made_up("b"), *(made_up(m, shift="fog", **BLIND) for m in "ab")],
            "Use auto on a",
            "This says nothing of fog",
        ),
        ([made_up("a", size=1, pairing=None), made_up("b", pairing=None)], "Use auto on a", "may be luck"),
    ],
)
def test_the_answer_claims_no_more_than_was_shown(results, verdict, grounds):
    (answer,) = answers(results)
    assert answer.headline.startswith(verdict), answer
    assert grounds in answer.grounds


def test_each_alpha_has_its_answer_and_the_usual_one_comes_first():
    results = [made_up("a", alpha=0.05), made_up("b", 0.96, alpha=0.05), made_up("a", size=1), made_up("b")]
    assert [answer.headline for answer in answers(results)] == [
        "Use auto on a: it reached the target of 90%.",
        "Use auto on b: it reached the target of 95%.",
    ]
    assert "should ship" not in render_page(Findings("run", results[::2]))


def test_a_name_stays_text_in_the_page():
    assert "<b>" not in render_page(Findings("run", [made_up("<b>", size=1), made_up("b")]))

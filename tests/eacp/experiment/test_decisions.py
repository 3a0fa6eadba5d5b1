"""Thresholds by class or group, no empty sets, and triage, in an experiment's results and what shows them."""

import io
import warnings

import numpy as np
import pytest
from rich.console import Console
from scipy.special import softmax

import eacp
from eacp.conformal.few_labels.drawing import draw_rows
from eacp.conformal.few_labels.triage import Limit
from eacp.conformal.rules.base import RuleSettings
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.experiment.measures.cells import evaluate_pass
from eacp.experiment.measures.studies import Request
from eacp.experiment.results import Findings
from eacp.inference.cached.passes import CachedPass, Pass
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.predict.calibration_refs import CalibrationPasses
from eacp.report.page import render_page, sections_of
from eacp.report.terminal import terminal_studies, terminal_tables
from named import ANIMALS, draw

CLEAN, NEW = draw(0, 400, lift=3), draw(1, 300, lift=1.6)


@pytest.fixture
def run(saved):
    def evaluate(methods, clean=CLEAN, new=NEW, alphas=(0.1,), **request):
        calibration = CalibrationPasses(saved("clean", *clean, classes=ANIMALS))
        return evaluate_pass(saved("new", *new, classes=ANIMALS), calibration, Request(methods, [*alphas], **request))

    return evaluate


def printed(findings):
    console = Console(file=io.StringIO(), width=80)
    for part in (*terminal_tables(findings.results, 80), *terminal_studies(findings, 80)):
        console.print(part)
    return " ".join(console.file.getvalue().split())


def panel_of(findings):
    (chart,) = next(each for each in sections_of(findings) if each.title == "Accept or review").charts
    return chart.draw().axes[0]


def with_few(**counts):
    logits, labels = CLEAN
    rows = np.concatenate([np.flatnonzero(labels == at)[: counts.get(name)] for at, name in enumerate(ANIMALS)])
    return logits[rows], labels[rows]


def test_every_labelled_pass_keeps_one_curve(run):
    findings = run(["splitcp", "auto"], alphas=[0.1, 0.2])
    (curve,) = Findings.from_json(findings.to_json(), "it").studies["errors"]
    is_wrong = (NEW[0].argmax(axis=1) != NEW[1])[np.argsort(-softmax(NEW[0], axis=1).max(axis=1))]
    assert curve["accepted"] == list(range(3, 301, 3))
    assert curve["wrong"] == [is_wrong[:count].sum() for count in curve["accepted"]]
    (line,) = panel_of(findings).lines
    assert tuple(line.get_xydata()[-1]) == (1, is_wrong.mean())
    assert "errors" not in run(["splitcp"], new=NEW[:1]).studies


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_no_cut_falls_among_rows_that_are_equally_sure(run, order):
    logits = np.repeat([[5.0, 0, 0, 0], [0, 0, 5, 0], [0, 1, 0, 0]], [30, 30, 40], axis=0)
    labels = np.repeat([0, 2, 3, 1, 0], [30, 24, 6, 20, 20])
    findings = run(["splitcp"], new=(logits[order], labels[order]))
    (curve,) = findings.studies["errors"]
    assert (curve["accepted"], curve["wrong"]) == ([60, 100], [6, 26])
    assert [line.get_linestyle() for line in panel_of(findings).lines] == ["-", "--", "--"]


def test_triage_without_labels_accepts_nothing_of_a_shift_that_shows(run):
    findings = run(["splitcp"], limit=Limit(0.1, 0.8))
    assert findings.results[0].row()["accepted_share"] == 0
    assert all("(shifted)" in text for text in (printed(findings), render_page(findings)))


def test_triage_without_labels_is_what_a_caller_gets(run):
    """The outputs are as at calibration, but a fifth of the labels have changed."""
    logits, labels = draw(2, 300, lift=3)
    labels[:60] = (labels[:60] + 1) % 4
    findings = run(["splitcp", "auto"], new=(logits, labels), limit=Limit(0.1, 0.8))
    decisions = eacp.calibrate(*CLEAN).triage(logits, max_error=0.1, confidence=0.8)
    error = np.mean((decisions.prediction != labels)[decisions.accepted])
    assert error > 0.1
    for row in (result.row() for result in findings.results):
        assert (row["accepted_share"], row["accepted_error"]) == pytest.approx((decisions.accepted.mean(), error))
        assert (row["max_error"], row["error_confidence"], row["over_limit_share"]) == (0.1, 0.8, None)
    for text in (printed(findings), render_page(findings)):
        assert all(said in text for said in (f"{error:.3f} (over)", "only if nothing has shifted"))
    _, point, limit = panel_of(findings).lines
    assert (*point.get_xydata()[0], limit.get_ydata()[0]) == pytest.approx((decisions.accepted.mean(), error, 0.1))

    unlabelled = run(["splitcp"], new=(logits,), limit=Limit(0.1, 0.8))
    row = unlabelled.results[0].row()
    assert (row["accepted_share"], row["accepted_error"]) == (decisions.accepted.mean(), None)
    assert "unknown" in printed(unlabelled)


def test_triage_with_a_budget_is_measured_on_the_other_rows_of_each_draw(run):
    findings = run(["certified"], alphas=[0.1, 0.2], budgets=[30, 60], draws=6, limit=Limit(0.2, 0.3))
    assert [row["budget"] for row in findings.studies["triage"]] == [0, 30, 60]
    calibration, counts = eacp.calibrate(*CLEAN), []
    for seed in range(6):
        known = {row: NEW[1][row] for row in draw_rows(300, 60, seed)}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Nothing can be accepted")
            decisions = calibration.triage(NEW[0], max_error=0.2, confidence=0.3, known=known)
        others = [row for row in np.flatnonzero(decisions.accepted) if row not in known]
        counts.append((len(others), np.sum(decisions.prediction[others] != NEW[1][others])))
    accepted, wrong = np.array(counts).T
    row = findings.results[1].row()
    assert row["accepted_share"] == pytest.approx(accepted.mean() / 240)
    assert row["accepted_share_sd"] == pytest.approx(accepted.std(ddof=1) / 240)
    assert row["accepted_error"] == pytest.approx(wrong.sum() / accepted.sum())
    assert 0 < row["over_limit_share"] == np.mean(5 * wrong > accepted) < 1
    assert "60 labels" in printed(findings)


def test_accepting_nothing_is_no_error_rate_and_says_what_would_help(run):
    findings = run(["certified"], budgets=[10], draws=3, limit=Limit(0.001))
    row = findings.results[0].row()
    assert (row["accepted_share"], row["accepted_error"], row["over_limit_share"]) == (0, None, 0)
    assert "allow more errors" in printed(findings)


@pytest.mark.parametrize(
    ("counts", "key", "says"),
    [
        ({"fox": 8, "owl": 1}, "shared_threshold", "no guarantee of their own"),
        ({"fox": 7, "owl": 1}, "no_threshold", "every set holds them"),
    ],
)
def test_classes_without_a_threshold_are_named(run, counts, key, says):
    findings = run(["splitcp", "auto"], with_few(dog=9, **counts), settings=RuleSettings(by_class=True))
    splitcp, auto = findings.results
    assert splitcp.breakdown[key] == {"fox": 1, "owl": 1}
    assert (splitcp.row()["n_without_own_threshold"], splitcp.settings["without_own_threshold"]) == (2, "fox, owl")
    assert (auto.row()["by_class"], auto.row()["n_without_own_threshold"]) == (True, None)
    for text in (printed(findings), render_page(findings)):
        assert all(said in text for said in ("splitcp: classes fox, owl.", says, "a threshold for each class"))


def test_draws_halves_and_studies_warn_of_no_shortage(run):
    request = {"budgets": [30], "draws": 20, "repeats": 3, "match": "position", "studies": ["temperature"]}
    settings = RuleSettings(by_class=True, non_empty=True)
    findings = run(["splitcp", "auto", "certified", "oracle"], with_few(owl=3), settings=settings, **request)
    assert [(each.error, each.metrics["empty_share"]) for each in findings.results] == [(None, 0)] * 4
    assert all(each.pairing.size_errors and each.metrics["mean_size_sd"] for each in findings.results[:3])
    plain = [row["mean_size"] for row in findings.studies["temperature"] if row["temperature"] == 1]
    assert plain == pytest.approx([each.metrics["mean_size"] for each in findings.results if not each.cell.budget])

    counts = np.array([np.bincount(NEW[1][draw_rows(300, 30, seed)], minlength=4) for seed in range(20)])
    assert findings.results[2].metrics["n_without_own_threshold"] == pytest.approx((counts < 9).sum(axis=1).mean())
    assert printed(findings).count("too few labels") == 1


def test_halves_that_lose_their_thresholds_give_no_error_bars(run):
    with pytest.warns(eacp.EacpWarning, match="splitcp has no error bars"):
        findings = run(
            ["splitcp"], with_few(**dict.fromkeys(ANIMALS, 10)), settings=RuleSettings(by_class=True), repeats=4
        )
    assert findings.results[0].row()["coverage_sd"] is None


def test_each_group_gets_its_threshold_with_budgets_and_repeats(tmp_path):
    def save(name, logits, labels, sites):
        np.savez(tmp_path / name, logits=logits, labels=labels, site=sites)
        data = DataRef.of(DataSource(str(tmp_path / name)).read(TableSettings(group_column="site")).with_digests())
        return CachedPass(Pass(ModelRef.of("model", data.classes()), data, "fp32"))

    before, now = np.repeat(["a", "b"], 200), np.repeat(["a", "b", "new"], 100)
    request = Request(["splitcp", "certified"], [0.1], RuleSettings(by_group=True), 3, draws=3, match="position")
    findings = evaluate_pass(save("new.npz", *NEW, now), CalibrationPasses(save("old.npz", *CLEAN, before)), request)
    splitcp, certified = findings.results
    true = softmax(CLEAN[0], axis=1)[np.arange(400), CLEAN[1]]
    thresholds = np.repeat([np.sort(true[:200])[19], np.sort(true[200:])[19], 0], 100)
    sizes = (softmax(NEW[0], axis=1) >= thresholds[:, None]).sum(axis=1)
    assert splitcp.metrics["mean_size"] == pytest.approx(sizes.mean())
    assert (splitcp.breakdown["no_threshold"], certified.error) == ({"new": 1}, None)
    assert splitcp.metrics["coverage_sd"] > 0
    assert [row["method"] for row in findings.studies["labels"]] == ["certified", "oracle"]
    assert "splitcp: group new." in printed(findings)

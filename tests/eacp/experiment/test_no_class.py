import numpy as np
import pytest
from rich.console import Console
from scipy.special import softmax
from scipy.stats import binomtest, mannwhitneyu

from eacp import EacpWarning
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.experiment.measures.cells import evaluate_pass
from eacp.experiment.measures.studies import Request
from eacp.inference.cached.passes import CachedPass, Pass
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.predict.calibration_refs import CalibrationPasses
from eacp.report.page import render_page
from eacp.report.terminal import terminal_tables


@pytest.fixture
def run(tmp_path, simulate):
    """Half of the rows are labelled -1, and the model is less sure of those."""

    def read(name, logits, labels):
        np.savez(file := tmp_path / f"{name}.npz", logits=logits, labels=labels)
        data = DataRef.of(DataSource(name, str(file)).read(TableSettings()).with_digests())
        return CachedPass(Pass(ModelRef.of("model", data.classes(["-1"])), data, "fp32"))

    (logits, labels), (strangers, _) = simulate(300, 9, seed=1), simulate(300, 3, seed=2)

    def evaluate(methods, rows=slice(None), **more):
        test = read("test", np.concatenate([logits, strangers])[rows], np.append(labels, [-1] * 300)[rows])
        clean = read("clean", *simulate(499, 9, seed=0))
        return evaluate_pass(test, CalibrationPasses(clean), Request(methods, [0.2], **more))

    return evaluate


def printed(findings):
    console = Console(width=80, record=True)
    console.print(*terminal_tables(findings.results, 80))
    return " ".join(console.export_text().split())


def test_coverage_is_over_the_rest_and_the_others_are_counted(run, simulate):
    (clean, old), (known, new), (strangers, _) = (
        (softmax(logits, axis=1), labels)
        for logits, labels in (simulate(499, 9, 0), simulate(300, 9, 1), simulate(300, 3, 2))
    )
    threshold = np.sort(clean[range(499), old])[99]
    hits, empty = (known[range(300), new] >= threshold).sum(), (strangers.max(axis=1) < threshold).sum()
    ranks = [(clean.max(axis=1) <= each.max(axis=1)[:, None]).sum(axis=1) for each in (known, strangers)]
    auroc = mannwhitneyu(*ranks).statistic / 300**2
    findings = run(["splitcp", "oracle"], repeats=4, studies=["temperature", "beta", "scaling", "uncertainty"])
    row, oracle = (result.row() for result in findings.results)

    assert (row["n"], row["n_none"], row["n_none_empty"]) == (600, 300, empty)
    assert (row["coverage"], row["none_auroc"]) == pytest.approx((hits / 300, auroc))
    assert row["coverage_low"] == pytest.approx(binomtest(hits, 300).proportion_ci(method="wilson").low)
    assert 0 < row["coverage_sd"] < 0.05
    assert oracle["coverage"] == pytest.approx(241 / 300)
    plain = next(each for each in findings.studies["temperature"] if each["temperature"] == 1)
    assert (plain["coverage"], plain["ece"]) == pytest.approx((row["coverage"], row["ece"]))
    assert f"splitcp 300 600 {empty} {auroc:.3f}" in printed(findings)


def test_a_budget_is_measured_on_the_unlabelled_rows_that_have_a_class(run):
    findings = run(["certified"], budgets=[100], draws=20)
    row = findings.results[0].row()
    assert (row["n"], row["n_none"]) == (500, pytest.approx(250, abs=4))
    assert row["coverage"] == pytest.approx(0.81, abs=0.04)
    assert row["coverage_high"] - row["coverage_low"] > 2 * 1.9 * (0.8 * 0.2 / 250) ** 0.5
    assert "with an empty set" in render_page(findings)


def test_a_shift_with_no_row_of_any_class_has_no_coverage_and_does_not_fail(run):
    with pytest.warns(EacpWarning, match="studies need labels"):
        findings = run(["splitcp", "oracle", "certified"], slice(300, None), repeats=2, studies=["beta"], match="id")
    for result in findings.results:
        row = result.row()
        assert (result.error, row["n_none"], row["coverage"], row["estimated_coverage"]) == (None, 300, None, None)
    assert "splitcp 300 300" in printed(findings)
    assert "no row belongs to a class" in render_page(findings)

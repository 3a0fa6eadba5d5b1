import numpy as np
import pytest
from rich.console import Console

import eacp
from eacp.conformal.few_labels.drawing import draw_rows
from eacp.conformal.rules.base import RuleSettings
from eacp.experiment.measures.cells import evaluate_pass
from eacp.experiment.measures.studies import Request
from eacp.predict.calibration_refs import CalibrationPasses
from eacp.report.answer import answers
from eacp.report.page import sections_of
from eacp.report.tables.table import as_csv, as_markdown
from eacp.report.terminal import terminal_tables


@pytest.fixture
def run(simulate, saved):
    calibrations = CalibrationPasses(saved("clean", *simulate(300, 3, seed=0)))

    def evaluate(data, methods=("certified",), **choices):
        return evaluate_pass(saved("night", *data), calibrations, Request(list(methods), [0.1], **choices))

    return evaluate


def printed(findings):
    console = Console(width=80)
    with console.capture() as captured:
        console.print(*terminal_tables(findings.results, 80))
    return captured.get()


@pytest.mark.parametrize("confidence", [None, 0.9])
def test_figures_are_means_over_the_draws_on_the_other_rows(confidence, run, simulate):
    logits, labels = simulate(120, 2, seed=1)
    findings = run((logits, labels), ["splitcp", "certified"], budgets=[40], draws=3, confidence=confidence)
    calibration, coverages, sizes = eacp.calibrate(*simulate(300, 3, seed=0)), [], []
    for seed in range(3):
        rows = draw_rows(120, 40, seed)
        mask = calibration.predict(logits, "certified", known={r: labels[r] for r in rows}, confidence=confidence).mask
        coverages.append(np.delete(mask[range(120), labels], rows).mean())
        sizes.append(np.delete(mask.sum(axis=1), rows).mean())
    plain, row = (result.row() for result in findings.results)
    assert [row[name] for name in ("coverage", "coverage_sd", "mean_size", "n", "draws")] == pytest.approx(
        [np.mean(coverages), np.std(coverages, ddof=1), np.mean(sizes), 80, 3]
    )
    marks = ("method", "budget", "sees_labels", "confidence")
    assert [[each[name] for name in marks] for each in (plain, row)] == [
        ["splitcp", 0, False, None],
        ["certified", 40, False, confidence],
    ]


@pytest.mark.filterwarnings("ignore:On night, accuracy")
def test_mean_coverage_is_that_of_the_rank_when_the_labels_have_nothing_to_do_with_the_model(run, simulate):
    """With 9 labels it is 9/10, where counting the labelled rows would give 0.95, and the next rank 0.8."""
    logits = simulate(18, 3, seed=1)[0]
    (result,) = run((logits, np.random.default_rng(0).integers(30, size=18)), budgets=[9], draws=300).results
    assert result.metrics["coverage"] == pytest.approx(0.9, abs=0.025)


def test_the_seed_chooses_the_draws(run, simulate):
    first, again, other = (
        run(simulate(120, 2, seed=1), draws=2, settings=RuleSettings(seed=seed)).results[0].metrics
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_large_data_is_measured_on_a_random_part(run, simulate):
    """The first half is easy, and the second hopeless."""
    logits = simulate(12_000, 3, seed=1)[0]
    labels = np.concatenate([logits[:6000].argmax(axis=1), logits[6000:].argmin(axis=1)])
    (result,) = run((logits, labels), draws=2).results
    assert (result.metrics["n"], result.metrics["accuracy"]) == (4950, pytest.approx(0.5, abs=0.02))


def test_budgets_make_a_study_beside_auto_and_the_oracle(run, simulate):
    data = simulate(120, 2, seed=1)
    findings = run(data, ["splitcp", "certified"], budgets=[20, 60], draws=2, studies=["temperature"], repeats=2)
    rows, calibration = findings.studies["labels"], eacp.calibrate(*simulate(300, 3, seed=0))
    assert [(row["method"], row["budget"]) for row in rows] == [
        ("certified", 20),
        ("certified", 60),
        ("auto", 0),
        ("oracle", 0),
    ]
    assert rows[2]["mean_size"] == pytest.approx(calibration.predict(data[0], "auto").mean_size)
    assert rows[3]["coverage"] == pytest.approx(109 / 120)

    sections = {section.title: section for section in sections_of(findings)}
    coverage, size = sections["What a label is worth"].charts[0].draw().axes
    for panel, name in ((coverage, "coverage"), (size, "mean_size")):
        assert panel.lines[2].get_xydata().tolist() == [[20, rows[0][name]], [60, rows[1][name]]]
        assert [set(line.get_ydata()) for line in panel.lines[:2]] == [{row[name]} for row in rows[2:]]
    table = sections["Shifts"].tables[0]
    assert "certified[60] (uses 60 test labels)" in as_csv(table)
    for text in (printed(findings), as_markdown(table).replace("\\", "")):
        for said in ("certified[20]", "certified[60]", "uses n random test labels", "draws of the", "halves"):
            assert said in text
        assert "sees the test labels" not in text
    assert " test labels" in " ".join(answers(findings.results)[0][:2])


def test_a_budget_that_leaves_no_row_is_not_measured(run, simulate):
    with pytest.warns(eacp.EacpWarning, match="night has 30 rows, so 30 labels leave none"):
        findings = run(simulate(30, 2, seed=1), budgets=[29, 30], draws=2)
    assert [(each.error, "coverage" in each.metrics) for each in findings.results] == [(None, True), (None, False)]
    assert "too few rows" in printed(findings)


def test_a_shift_without_labels_is_not_measured(run, simulate):
    findings = run(simulate(30, 2, seed=1)[:1])
    assert (findings.results[0].error, findings.results[0].row()["mean_size"], findings.studies) == (None, None, {})
    assert "needs labels" in printed(findings)

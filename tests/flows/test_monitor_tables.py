import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import texts
from deciding import GROUPS, LABELS, NEW, NEW_GROUPS, NEW_LABELS, OLD, calibration

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


def next_commands(run):
    return [shlex.split(line)[1:] for line in run.stdout.splitlines() if line.startswith("  eacp ")][-4:]


def test_the_commands_that_an_alert_prints_lead_to_certified_sets(workplace, quick_eacp, shared_prefect, monkeypatch):
    runpy.run_path(str(EXAMPLES / "digits.py"))
    Path("inbox").mkdir()
    Path("new.csv").rename("inbox/new.csv")
    predict, draw, audit, certify = next_commands(quick_eacp("monitor", "inbox", "--calibration=clean.csv"))
    assert [quick_eacp(*command).exit_code for command in (predict, draw)] == [0, 0]
    monkeypatch.setattr("sys.argv", ["label.py", "to-label.csv"])
    runpy.run_path(str(EXAMPLES / "label.py"))
    assert "Measured on 50 labels" in quick_eacp(*audit).stdout
    assert "Guarantee" in quick_eacp(*certify).stdout

    first = {path: path.read_bytes() for path in map(Path, ("sets.csv", "to-label.csv", "certified-sets.csv"))}
    later = pd.read_csv("smeared.csv").drop(columns="label")[:300]
    later.assign(id=later["id"] + "-later").to_csv("inbox/later.csv", index=False)
    alert = quick_eacp("monitor", "inbox", "--calibration=clean.csv")
    predict, draw, _, certify = next_commands(alert)
    assert [quick_eacp(*command).exit_code for command in (predict, draw)] == [0, 0]
    assert ("Label them in to-label-2.csv" in alert.stdout, certify[-1]) == (True, "certified-sets-2.csv")
    assert (len(pd.read_csv("to-label-2.csv")), {path: path.read_bytes() for path in first}) == (50, first)


@pytest.mark.slow
def test_a_label_column_sounds_the_alarm_and_fails_the_run(workplace, quick_eacp, shared_prefect, mlflow_runs):
    probabilities = np.random.default_rng(0).dirichlet([0.3] * 3, 500)
    rows = pd.DataFrame(probabilities).add_prefix("p_")
    truth = np.random.default_rng(1).multinomial(1, probabilities).argmax(axis=1)
    rows.assign(truth=truth)[:300].to_csv("clean.csv", index=False)
    (workplace / "in box").mkdir()
    worst = [*probabilities.argmin(axis=1)[300:340], *[None] * 160]
    rows[300:].assign(truth=worst).to_json("in box/out.jsonl", orient="records", lines=True)
    arguments = ["in box", "--calibration=clean.csv", "--method=splitcp", "--label-column=truth", "--fail-on-alert"]
    alert, again = quick_eacp("monitor", *arguments), quick_eacp("monitor", *arguments)
    assert (alert.exit_code, "ALERT: measured from 40 labels, the sets cover 0.00" in alert.stdout) == (1, True)
    assert "Unless they are a random sample" in alert.stdout
    assert (again.exit_code, "Still low" in again.stdout, next_commands(again)) == (1, True, next_commands(alert))
    assert quick_eacp(*next_commands(alert)[0]).exit_code == 0
    assert pd.read_csv("sets.csv")["id"].tolist() == [f"out.jsonl#{row}" for row in range(200)]
    assert mlflow_runs("eacp monitor")[0].data.metrics["n_labelled"] == 40


@pytest.mark.slow
def test_texts_with_later_labels_go_through_an_alert_to_a_guarantee(workplace, quick_eacp, shared_prefect):
    texts.write_texts(workplace / "clean.csv", texts.make_texts(199), column="body")
    (workplace / "chats").mkdir()
    typed = texts.make_texts(120, seed=1)
    rows = pd.DataFrame(
        {"id": [f"t{row}" for row in range(120)], "body": typed, "label": texts.own_logits(typed).argmin(1)}
    )
    rows[["id", "body"]].to_json("chats/out.jsonl", orient="records", lines=True)
    rows[["id", "label"]].to_csv("chats/labels.csv", index=False)
    flags = ["--calibration=clean.csv", "--text-column=body", "--method=splitcp", "--alpha=0.3"]
    alert = quick_eacp("monitor", "chats", "--model", texts.save_text_model(workplace / "model"), *flags)
    assert ("ALERT: measured from 120 labels" in alert.stdout, "image" in alert.output) == (True, False), alert.output

    predict, draw, audit, certify = next_commands(alert)
    assert (quick_eacp(*predict).exit_code, quick_eacp(*draw).exit_code) == (0, 0)
    pd.read_csv("to-label.csv")[["id"]].merge(rows[["id", "label"]]).to_csv("to-label.csv", index=False)
    assert ("The sets fail" in quick_eacp(*audit).stdout, "Guarantee" in quick_eacp(*certify).stdout) == (True, True)


@pytest.mark.parametrize(
    ("flag", "message"), [("--method=auto", "holds images"), ("--method=tent", "adapts a network")]
)
def test_what_needs_a_model_is_refused_before_a_server_starts(quick_eacp, make_photos, tmp_path, home, flag, message):
    np.savez(tmp_path / "clean", logits=[[-1.0, 2.0]], labels=[1])
    run = quick_eacp("monitor", make_photos(tmp_path / "inbox", 1), "--calibration", tmp_path / "clean.npz", flag)
    assert (run.exit_code, message in run.stderr, (home / "prefect").exists()) == (2, True, False), run.stderr


@pytest.mark.slow
def test_labels_show_too_many_errors_and_a_class_that_is_let_down(workplace, quick_eacp, shared_prefect, mlflow_runs):
    names = np.array(["cat", "dog", "eel"])
    pd.DataFrame(OLD, columns=names).assign(truth=names[LABELS], site=GROUPS).to_csv("clean.csv", index=False)
    (workplace / "inbox").mkdir()
    # The outputs show no shift, but a third of the cats are eels now.
    truth = np.where((NEW_LABELS == 0) & (np.arange(400) % 3 == 0), 2, NEW_LABELS)
    pd.DataFrame(NEW, columns=names).assign(truth=names[truth], site=NEW_GROUPS).to_csv("inbox/out.csv", index=False)
    flags = ["--label-column=truth", "--group-column=site", "--by-group", "--non-empty", "--max-error=0.08"]
    usual = ["inbox", "--calibration=clean.csv", "--method=splitcp", "--step-size=400", "--level=0.5"]
    run = quick_eacp("monitor", *usual, *flags, "--fail-on-alert")

    decisions = calibration().triage(NEW, 0.08)
    wrong = (decisions.prediction != truth)[decisions.accepted]
    assert f"Too many errors: in step 0, {wrong.sum()} of the {len(wrong)} accepted" in run.stdout, run.output
    assert (run.exit_code, "luck explains: class 'eel' (" in run.stdout, "All quiet" in run.stdout) == (1, True, False)
    assert "holds only if nothing has shifted" in run.stdout
    metrics = mlflow_runs("eacp monitor")[0].data.metrics
    assert (metrics["accepted_share"], metrics["accepted_error"]) == (decisions.accepted_share, wrong.mean())
    assert quick_eacp(*next_commands(run)[0]).exit_code == 0
    sets, expected = pd.read_csv("sets.csv"), calibration().predict(NEW, "splitcp", groups=NEW_GROUPS, non_empty=True)
    assert (sets["accepted"].tolist(), sets["size"].tolist()) == (decisions.accepted.tolist(), expected.sizes.tolist())

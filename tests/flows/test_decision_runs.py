"""Thresholds by class or group, no empty sets and triage, from the flags, the file and the form."""

import json
from pathlib import Path

import numpy as np
import pytest

import eacp
from flows.deployments import FLOWS
from named import draw


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logits, labels = draw(0)
    np.savez("bare.npz", logits=logits, labels=labels)
    np.savez("sites.npz", logits=logits, labels=labels, site=np.arange(200) % 2)
    eacp.calibrate(logits, labels).save("saved.json")
    logits, labels = draw(1)
    np.savez("night.npz", logits=logits, labels=labels, site=np.arange(200) % 2)


GROUPS = "--by-group --group-column site"


@pytest.mark.parametrize(
    ("calibration", "flags", "status", "says"),
    [
        ("sites.npz", "--by-class", 0, "threshold for each class: ecp2. "),
        ("sites.npz", "--by-class", 0, "3 results"),
        ("sites.npz", GROUPS, 0, "threshold for each group: ecp2, auto. "),
        ("sites.npz", "--non-empty --max-error 0.1 --error-confidence 0.8", 0, "4 results"),
        ("sites.npz", "--by-class --method ecp2", 2, "ecp2 has no threshold for each class"),
        ("sites.npz", f"{GROUPS} --method auto", 2, "auto has no threshold for each group"),
        ("sites.npz", "--by-class --study beta", 2, "The study beta is of ECP"),
        ("sites.npz", f"{GROUPS} --by-class", 2, "not both"),
        ("sites.npz", "--by-group", 2, "--group-column"),
        ("sites.npz", f"{GROUPS} --shift bare.npz", 2, "bare.npz"),
        ("sites.npz", "--error-confidence 0.8", 2, "confidence of --max-error"),
        ("sites.npz", "--max-error 10", 2, "--max-error is 10"),
        ("bare.npz", GROUPS, 2, "bare.npz"),
        ("bare.npz", f"{GROUPS} --method certified --method oracle", 0, "2 results"),
        ("saved.json", GROUPS, 2, "splitcp needs each calibration row's group"),
        ("saved.json", "--by-class", 0, "3 results"),
    ],
)
def test_the_options_are_checked_before_the_work(calibration, flags, status, says, files, quick_eacp):
    run = quick_eacp("run", "--calibration", calibration, "--shift", "night.npz", *flags.split(), "--dry-run")
    assert (run.exit_code, says in " ".join(run.output.split())) == (status, True), run.output


def test_default_methods_without_an_estimate_are_not_held_to_the_floor(files, quick_eacp):
    np.savez("new.npz", logits=draw(1)[0])
    flags = ("--calibration", "bare.npz", "--shift", "new.npz", "--by-class", "--min-coverage", 0.8, "--dry-run")
    assert quick_eacp("run", *flags).exit_code == 0


def test_the_form_has_the_options_and_may_send_their_defaults():
    def sent(**typed):
        experiment = {"calibration": "a", "shifts": ["b"], **typed}
        return FLOWS["evaluate"].validate_parameters({"experiment": experiment})["experiment"]

    definitions = FLOWS["evaluate"].parameters.definitions
    fields = definitions["Experiment"]["properties"]
    assert [fields[name]["type"] for name in ("by_class", "by_group", "non_empty")] == ["boolean"] * 3
    assert definitions["TriageSettings"]["properties"]["max_error"]["type"] == "number"
    assert sent(triage={"max_error": None, "confidence": 0.9}).request([]).limit is None
    request = sent(by_class=True, triage={"max_error": 0.2, "confidence": None}).request([])
    assert (request.settings.by_class, request.limit.max_error, request.limit.confidence) == (True, 0.2, 0.9)


@pytest.mark.slow
def test_a_file_turns_them_on_for_adapters_and_all_show_it(workplace, quick_eacp, mlflow_runs, shared_prefect):
    file = Path("experiment.yaml")
    file.write_text(file.read_text() + "\nby_class: true\ntriage: {max_error: 0.5}\n")
    run = quick_eacp(
        *("run", file, "--method", "bn+auto", "--method", "bn+certified", "--non-empty", "--name", "decide"),
        *("--budget", 20, "--set", "draws=3", "--repeats", 2, "--json", "rows"),
    )
    assert run.exit_code == 0, run.stderr
    auto, certified, *unlabelled = rows = json.loads(Path("rows").read_text())
    assert {(row["by_class"], row["non_empty"], row["max_error"]) for row in rows} == {(True, True, 0.5)}
    assert None not in (auto["accepted_share"], certified["over_limit_share"], unlabelled[0]["accepted_share"])
    assert unlabelled[0]["accepted_error"] is None
    said = " ".join(run.output.split())
    assert said.count("too few labels for a threshold") == 1
    assert all(each in said for each in ("no labels", "bn, 20 labels", "(by_class)", "(non_empty)"))

    runs = mlflow_runs("decide")
    assert {(each.data.params["by_class"], each.data.params["max_error"]) for each in runs} == {("True", "0.5")}
    assert any("without_own_threshold" in each.data.params for each in runs)
    assert quick_eacp("report").exit_code == 0
    assert "Error against the share accepted" in Path("report.html").read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("corruptible_network")
def test_a_stream_takes_them_too(workplace, quick_eacp, shared_prefect):
    header, *lines = Path("fog/3/labels.csv").read_text().splitlines()
    Path("fog/3/labels.csv").write_text("\n".join([f"{header},site", *(f"{line},north" for line in lines)]))
    run = quick_eacp(
        *("run", "experiment.yaml", "--model", "net.yaml", "--stream", "fog/3", "--schedule", "1x2 5x2"),
        *("--corruption", "contrast", "--method", "oracle", *GROUPS.split(), "--non-empty", "--max-error", 0.5),
        *("--json", "rows"),
    )
    assert run.exit_code == 0, run.stderr
    (row,) = json.loads(Path("rows").read_text())
    assert (row["n"], row["by_group"], row["n_without_own_threshold"], row["empty_share"]) == (256, True, 0, 0)
    assert row["accepted_share"] is not None

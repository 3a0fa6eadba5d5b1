"""Several models' saved outputs in one experiment, however they are spelled."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from flows.deployments import FLOWS
from flows.runs.experiment_file import load_experiments
from flows.runs.plans import check_all

ROWS = {"forest": 30, "linear": 40}
SHARED = "calibration: clean.npz\nshifts: [night.npz]\n"
FLAGS = "--calibration clean.npz --shift night.npz"
OWN = {name: f"calibration: out/{name}/clean.npz, shifts: [out/{name}/night.npz]" for name in ROWS}
IN_ENTRIES = f"models:\n- {{name: forest, {OWN['forest']}}}\n- {{name: linear, {OWN['linear']}}}"
IN_ALSO = f"{{models: forest, {OWN['forest']}, also: [{{models: [linear], {OWN['linear']}}}]}}"


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    """Each model's files have their own number of rows, which shows whose were read."""
    for name, rows in ROWS.items():
        (folder := tmp_path / "study" / "out" / name).mkdir(parents=True)
        for file, lead in (("clean", 4), ("night", 3)):
            np.savez(folder / file, logits=np.eye(3)[np.arange(rows) % 3] * lead - 1, labels=np.arange(rows) % 3)
    monkeypatch.chdir(tmp_path / "study")


def rows_of(experiment):
    check_all([experiment])
    return {
        group.models[0]: {len(source.read(group.tables)) for source in group.sources}.pop()
        for group in experiment.groups
    }


@pytest.mark.parametrize(
    "text",
    [
        SHARED + "models: [forest=out/forest, linear=out/linear]",
        SHARED + "models:\n- forest=out/forest\n- {name: linear, folder: out/linear}",
        SHARED + "models: [forest, linear]\nlocations: {forest: out/forest, linear: out/linear}",
        SHARED + f"models: [forest=out/forest, {{name: linear, {OWN['linear']}}}]",
        "calibration: clean\nshifts: {dark: night.npz}\nmodels: [forest=out/forest, linear=out/linear]",
        "models:\n"
        + "".join(
            f"- {{name: {m}, calibration: out/{m}/clean.npz, shifts: {{dark: out/{m}/night.npz}}}}\n" for m in ROWS
        ),
        IN_ENTRIES,
        IN_ALSO,
    ],
)
def test_each_model_gets_its_own_files(text, tmp_path, monkeypatch):
    Path("a.yaml").write_text(text)
    from_the_dashboard = FLOWS["evaluate"].validate_parameters({"experiment": yaml.safe_load(text)})["experiment"]
    assert rows_of(from_the_dashboard) == ROWS

    monkeypatch.chdir(tmp_path)
    (experiment,) = load_experiments("study/a.yaml", {})
    assert rows_of(experiment) == ROWS
    Path("as logged.yaml").write_text(json.dumps(experiment.model_dump(mode="json")))
    assert rows_of(*load_experiments("as logged.yaml", {})) == ROWS


@pytest.mark.parametrize(
    ("folder", "flags", "names"),
    [
        (".", f"--model a=out/forest --model resnet50=out/linear {FLAGS}", ["a", "resnet50"]),
        (".", f"--model out/forest --model out/linear/ {FLAGS}", ["out/forest", "out/linear/"]),
        ("out", f"--model forest --model linear {FLAGS}", ["forest", "linear"]),
        ("out", "--model forest --calibration forest/clean.npz --shift forest/night.npz", ["forest"]),
        ("out/forest", f"--model mine {FLAGS}", ["mine"]),
    ],
)
def test_flags_name_folders(folder, flags, names, quick_eacp, monkeypatch):
    monkeypatch.chdir(folder)
    run = quick_eacp("run", *flags.split(), "--dry-run")
    assert f"{4 * len(names)} results from saved outputs" in run.stdout, run.output
    for name, rows in zip(names, ROWS.values(), strict=False):
        assert any(line.startswith(f"  {name}: ") and f"{rows} rows" in line for line in run.stdout.splitlines())


def test_a_flag_picks_among_the_files_models():
    Path("a.yaml").write_text(IN_ENTRIES)
    assert rows_of(*load_experiments("a.yaml", {"models": ["linear"]})) == {"linear": 40}


def test_a_folder_called_like_a_network_counts_only_if_the_data_is_in_it():
    Path("out/forest").rename("resnet50")
    flags = {"models": ["resnet50"], "calibration": "clean.npz", "shifts": ["night.npz"]}
    assert load_experiments(None, flags)[0].networks == []
    Path("clean.npz").touch()
    assert load_experiments(None, flags)[0].networks == ["resnet50"]


@pytest.mark.parametrize("name", ["timm:resnet18@epoch=3.ckpt", "lr=0.1/model.yaml", "lr=0.1.yaml"])
def test_an_equals_sign_in_a_networks_path_names_nothing(name):
    (experiment,) = load_experiments(None, {"models": [name], "calibration": "a", "shifts": ["b"]})
    assert experiment.networks == [name]


WHOLE = "--calibration out/forest/clean.npz --shift out/forest/night.npz"
BY_FLAGS, BY_FILE = "--model forest=outputs/forest", "{name: forest, calibration:"


@pytest.mark.parametrize(
    ("text", "flags", "says"),
    [
        (None, f"--model forest --model linear {WHOLE}", BY_FLAGS),
        (None, f"--model out/forest/night.npz --model out/linear/night.npz {WHOLE}", BY_FLAGS),
        (None, f"--model forest.joblib {WHOLE}", "could run code"),
        (None, "--model out/forest --model out/linear", BY_FLAGS),
        (None, f"--model a=out/forest --model b=out/linear {WHOLE}", "Did you mean 'clean.npz'?"),
        (None, f"--model a=out/forest --model b=out/liner {FLAGS}", "Did you mean 'linear'?"),
        (None, f"--model a=out/forest --model a=out/linear {FLAGS}", "Two models are called 'a'"),
        (None, f"--model a=out/forest --model b=out/forest {FLAGS}", "a and b both have it"),
        (None, f"--model out/forest,out/linear {FLAGS}", "--model A --model B"),
        (None, f"--model forest= {FLAGS}", "forest=outputs/forest"),
        (None, f"--model forest:out/forest {FLAGS}", "forest=out/forest"),
        (None, f"--model forest {WHOLE} --model linear --calibration out/linear/clean.npz", BY_FLAGS),
        ("models: [{name: forest, calibraton: a.npz}]", "", "Did you mean 'calibration'?"),
        ("models: [{name: forest, calibration: a.npz}]", "", "has no 'shifts'"),
        (f"models: [{{{OWN['forest']}}}]", "", "'name' is missing"),
        (SHARED + "models: {forest: out/forest}", "", "NAME=FOLDER"),
        ("models: {forest: [a.npz, b.npz]}", "", BY_FILE),
        ("models: [[a.npz, b.npz]]", "", BY_FILE),
        ("calibration: {forest: a.npz, linear: b.npz}\nshifts: c.npz", "", BY_FILE),
        ("calibration: a.npz\nshifts: {forest: [a.npz], linear: [b.npz]}", "", BY_FILE),
        (f"{{{OWN['forest']}, also: [{{{OWN['linear']}}}]}}", "", "any name will do"),
        (SHARED + "also: [out/linear]", "", BY_FILE),
        (SHARED + "locations: {forest: {calibration: a.npz}}", "", "one path"),
        (SHARED + "alphas: {forest: 0.1}", "", "alphas: this takes a list"),
        (IN_ENTRIES, "--shift out/forest/night.npz", "Pick one with --model"),
        (IN_ENTRIES, "--model tree", "not one of its models"),
        (IN_ALSO, "--model linear", "the data of linear"),
    ],
)
def test_a_wrong_attempt_is_shown_the_right_one(text, flags, says, quick_eacp):
    Path("a.yaml").write_text(text or "")
    run = quick_eacp("run", *["a.yaml"] * bool(text), *shlex.split(flags), "--dry-run")
    assert (run.exit_code, says in " ".join(run.stderr.split())) == (2, True), run.output


def test_a_second_calibration_is_not_dropped_in_silence(quick_eacp):
    run = quick_eacp("run", *WHOLE.split(), *WHOLE.replace("forest", "linear").split(), "--dry-run")
    assert BY_FLAGS in " ".join(run.stderr.split())


def test_a_fault_in_a_file_names_its_model(quick_eacp):
    np.savez("out/linear/night", logits=np.zeros((2, 4)), labels=[0, 1])
    run = quick_eacp("run", "--model=a=out/forest", "--model=b=out/linear", *FLAGS.split(), "--dry-run")
    assert "error: b: night.npz has 4 classes" in run.stderr


def test_a_floor_without_labels_passes_over_auto_only_among_the_defaults(quick_eacp):
    np.savez("out/forest/night", logits=np.eye(3) * 4 - 1)
    flags = ["run", *WHOLE.split(), "--min-coverage=0.5", "--dry-run"]
    assert quick_eacp(*flags).exit_code == 0
    assert quick_eacp(*flags, "--method=splitcp", "--method=auto").exit_code == 2


@pytest.mark.slow
def test_a_run_and_its_report_say_which_should_ship(workplace, quick_eacp, shared_prefect, mlflow_runs):
    """One model's tables have ids and the other's arrays have none, so the rows go by position."""
    rng = np.random.default_rng(0)
    for name in ("clean", "night"):
        logits = rng.normal(size=(1500, 6)) * 3
        labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
        for model in ("sharp", "dull"):
            Path(model).mkdir(exist_ok=True)
        np.savez(f"dull/{name}", logits=logits + 2 * rng.normal(size=logits.shape), labels=labels)
        table = pd.DataFrame(logits).add_prefix("logit_").assign(label=labels, id=[f"r{n}" for n in range(1500)])
        table.to_csv(f"sharp/{name}.csv", index=False)
    flags = "--model dull --model sharp --calibration clean --shift night --json rows --name two"
    run = quick_eacp("run", *flags.split())
    assert run.exit_code == 0, run.stderr
    cells = [(model, method) for model in ("dull", "sharp") for method in ("splitcp", "ecp2", "auto", "oracle")]
    assert [(row["model"], row["method"]) for row in json.loads(Path("rows").read_text())] == cells
    assert sorted((each.data.params["model"], each.data.params["method"]) for each in mlflow_runs("two")[1:]) == sorted(
        cells
    )

    headline, *_, command = (answer := quick_eacp("report").stdout.partition("\n\n")[2]).splitlines()
    method = re.match(r"Use (\w+) on sharp: it reached", headline)[1]
    assert "Those sets are larger" in " ".join(answer.split())
    assert answer in run.stdout
    assert headline in Path("report.html").read_text()
    assert headline in mlflow_runs("two")[0].data.tags["mlflow.note.content"]

    pasted = quick_eacp(*shlex.split(command)[1:])
    assert f"by {method}," in pasted.stdout, pasted.stderr
    (row,) = (
        each for each in json.loads(Path("rows").read_text()) if (each["model"], each["method"]) == ("sharp", method)
    )
    assert pd.read_csv("sets.csv")["size"].mean() == pytest.approx(row["mean_size"])

import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from safetensors.torch import save_file
from scipy.special import softmax
from scipy.stats import entropy

from eacp import calibrate, load_calibration

NAMES = ["=1+1", 'say "cat", twice', "naïve", *"defghij"]
# For comparisons to the last digits, where the hardware would choose bf16.
EXACT = ["--model", "net.yaml", "--precision", "fp32"]


@pytest.fixture(autouse=True)
def folder(tmp_path, model_name, fair_photos, make_photos, fade, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "net.yaml").write_text(json.dumps({"architecture": model_name, "classes": NAMES}))
    fade(make_photos(tmp_path / "new", 40, seed=2, labelled=False))
    return tmp_path


def read(path):
    if path.suffix == ".parquet":
        return pd.read_parquet(path).to_dict("records")
    with path.open(encoding="utf-8", newline="") as file:
        if path.suffix == ".jsonl":
            return list(map(json.loads, file))
        return [{k: v if k == "id" else json.loads(v) for k, v in row.items()} for row in csv.DictReader(file)]


@pytest.mark.parametrize("out", ["sets.csv", "sets.parquet", "sets.jsonl"])
def test_each_image_gets_the_set_of_the_formula(quick_eacp, folder, fair_photos, probabilities_of, out, monkeypatch):
    monkeypatch.setattr("eacp.labelling.sets_file.ROWS_AT_ONCE", 16)
    (folder / "new" / "labels.csv").write_text("file,label\n000.png,no such class\n")
    run = quick_eacp("predict", "new", *EXACT, "--calibration", "fair", "--method", "ecp2", "--out", out)
    assert run.exit_code == 0, run.stderr
    probabilities = probabilities_of(folder / "new")
    masks = probabilities * max(1, np.quantile(entropy(probabilities, axis=1), 0.9) ** 2) >= fair_photos[1]
    for number, (row, each, mask) in enumerate(zip(read(folder / out), probabilities, masks, strict=True)):
        wanted = [index for index in np.argsort(-each) if mask[index]]
        assert (row["id"], row["size"], list(row["indices"])) == (f"{number:03}.png", len(wanted), wanted)
        assert list(row["classes"]) == [NAMES[index] for index in wanted]
        assert list(row["probabilities"]) == pytest.approx(each[wanted], rel=1e-3)
    assert f"Mean size: {masks.sum(axis=1).mean():.2f}" in run.stdout
    assert "Shift: strong" in run.stdout


def test_too_few_images_get_splitcp_and_are_told(quick_eacp, folder, fair_photos, probabilities_of):
    shutil.copy("new/000.png", "=one.png")
    flags = [*EXACT, "--calibration", "fair", "--out", "sets.csv"]
    for method in ("auto", "eacp2"):
        run = quick_eacp("predict", "=one.png", *flags, "--method", method)
        assert f"Too few rows for {method}: it needs 20" in run.stderr
        (row,) = read(folder / "sets.csv")
        assert row["id"] == "./=one.png"
        assert sorted(row["indices"]) == list(np.flatnonzero(probabilities_of(folder / "new")[0] >= fair_photos[1]))


def test_saved_outputs_need_no_model_and_keep_their_names(quick_eacp, folder):
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(600, 12)) * np.repeat([5, 2], 300)[:, None]
    calibration = calibrate(logits[:300], (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)[:300], alpha=0.2)
    calibration.save("saved")
    # As after an editor on Windows.
    text = json.dumps(json.loads((folder / "saved").read_text()), indent=2, sort_keys=True)
    (folder / "saved").write_text(text, encoding="utf-16")
    table = pd.DataFrame(softmax(logits[300:], axis=1)).add_prefix("prob_")
    table.assign(file=[f"{row}.jpg" for row in range(300)], camera="north").to_csv("outputs.csv", index=False)
    run = quick_eacp("predict", "outputs.csv", "--calibration", "saved", "--out", "sets.jsonl")
    assert "by auto, aiming at 0.8" in run.stdout, run.stderr
    rows = read(folder / "sets.jsonl")
    assert [sorted(row["indices"]) for row in rows] == list(calibration.predict(logits[300:], "auto"))
    assert [row["id"] for row in rows] == [f"{row}.jpg" for row in range(300)]


@pytest.mark.parametrize("method", ["auto", "bn+auto"])
def test_a_calibration_file_stands_for_its_data(quick_eacp, folder, fair_photos, method):
    flags = [*EXACT, "--blend", 0.5]
    assert quick_eacp("calibrate", "fair", *flags, "--method", "bn+auto", "--out", "saved.json").exit_code == 0
    assert load_calibration("saved.json").threshold == pytest.approx(fair_photos[1], rel=1e-4)
    for name in ("fair", "saved.json"):
        quick_eacp("predict", "new", *flags, "--method", method, "--calibration", name, "--out", f"{name}.csv")
    assert read(folder / "fair.csv") == read(folder / "saved.json.csv")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"--model": "demo:narrow@other.safetensors"}, "made for net.yaml, but this demo:narrow@other.safetensors has"),
        ({"--model": "cropped.yaml"}, "other preprocessing"),
        ({"--alpha": "0.2"}, "made for alpha = 0.1, not 0.2"),
        ({"--method": "guard+auto"}, "was made with no adapter"),
        ({"--method": "wcp"}, "needs more of the calibration data"),
        ({"--method": "oracle"}, "needs test labels"),
        ({"--out": "sets.xlsx"}, "Use .csv, .parquet or .jsonl"),
        ({"--calibration": "fair", "--out": "fair/labels.csv"}, "would be lost"),
        ({"--calibration": "saved.json#test"}, "Name it alone"),
    ],
)
def test_what_does_not_belong_together_is_refused(quick_eacp, folder, make_network, model_name, changes, message):
    save_file(make_network(seed=1).state_dict(), "other.safetensors")
    (folder / "cropped.yaml").write_text(json.dumps({"architecture": model_name, "preprocessing": {"resize": 30}}))
    quick_eacp("calibrate", "fair", "--model", "net.yaml", "--out", "saved.json")
    flags = {"--model": "net.yaml", "--calibration": "saved.json", "--out": "sets.csv"} | changes
    run = quick_eacp("predict", "new", *(part for flag in flags.items() for part in flag))
    assert (run.exit_code, len(run.stderr.splitlines())) == (2, 1), run.stderr
    assert message in run.stderr
    assert not (folder / "sets.csv").exists()


def test_run_takes_a_calibration_file_and_its_alpha(workplace, quick_eacp, probabilities_of, shared_prefect):
    quick_eacp("calibrate", "fair", *EXACT, "--alpha", 0.2, "--out", "saved.json")
    flags = ["run", "experiment.yaml", "--calibration", "saved.json"]
    assert "10 results from 4 passes" in quick_eacp(*flags, "--dry-run").stdout
    assert "Repeats and studies need more" in quick_eacp(*flags, "--repeats", 2).stderr
    assert quick_eacp(*flags, "--json", "rows.json").exit_code == 0
    row = json.loads((workplace / "rows.json").read_text())[0]
    sizes = (probabilities_of(workplace / "fog" / "3") >= load_calibration("saved.json").threshold).sum(axis=1)
    assert (row["alpha"], row["mean_size"]) == (0.2, pytest.approx(sizes.mean()))


LOAD = """
import json, pathlib, mlflow, pandas
model = mlflow.pyfunc.load_model("models:/sorter/1")
images = pandas.DataFrame({"image": [path.read_bytes() for path in sorted(pathlib.Path("new").glob("*.png"))]})
print(json.dumps(model.predict(images)["classes"].tolist()))
"""


def test_a_logged_model_loads_in_a_fresh_process_without_its_files(workplace, quick_eacp, home, monkeypatch):
    quick_eacp("predict", "new", *EXACT, "--calibration", "fair", "--out", "sets.csv")
    run = quick_eacp("calibrate", "fair", *EXACT, "--log-model", "sorter")
    assert "Logged as models:/sorter/1" in run.stdout, run.stderr
    assert not {".pkl", ".pt", ".pth"} & {path.suffix for path in (home / "mlartifacts").rglob("*")}
    (workplace / "weights.safetensors").unlink()
    shutil.rmtree(home / "cache")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{home / 'mlflow.db'}")
    printed = subprocess.check_output([sys.executable, "-c", LOAD], text=True)
    assert json.loads(printed) == [row["classes"] for row in read(workplace / "sets.csv")]

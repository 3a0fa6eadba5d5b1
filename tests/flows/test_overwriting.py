"""No output may replace an input, under any of its names, or any file but an earlier output of its kind."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from eacp.experiment.results import Findings, rows_as_json
from flows.sets.overwriting import check_output

FLAGS = "--model net.yaml --plugin plugin.py"
COMMANDS = {
    "calibrate": f"calibrate fair {FLAGS} --out",
    "predict": f"predict listed.csv --calibration fair {FLAGS} --out",
    "run": "run all.yaml --plugin plugin.py --json",
    "dry run": "run all.yaml --plugin plugin.py --dry-run --json",
}
SHARED = ["fair/labels.csv", "fair/007.png", "net.yaml", "classes.json", "weights.safetensors", "plugin.py"]
TEST_DATA = ["listed.csv", "new/picture"]
INPUTS = {"calibrate": SHARED, "predict": SHARED + TEST_DATA, "run": [*SHARED, *TEST_DATA, "all.yaml", "one.yaml"]}
RESULTS = Path(__file__).parents[1] / "released" / "format-1" / "results.json"


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EACP_PLUGINS", "")


@pytest.mark.parametrize("command", COMMANDS)
def test_every_input_is_safe_under_every_name(quick_eacp, model_name, make_photos, tmp_path, home, command):
    make_photos(tmp_path / "fair", 9)
    (make_photos(tmp_path / "new", 2, labelled=False) / "000.png").rename("new/picture")
    Path("listed.csv").write_text("file\nnew/picture\nnew/001.png\n")
    Path("classes.json").write_text(json.dumps(list("abcdefghij")))
    Path("net.yaml").write_text(f"architecture: {model_name}\nclasses: classes.json")
    Path("plugin.py").write_text("# nothing yet")
    Path("one.yaml").write_text("models: net.yaml\ncalibration: fair#calibration\nshifts: listed.csv")
    Path("all.yaml").write_text("include: one.yaml")
    for number, file in enumerate(map(Path, INPUTS[command.removeprefix("dry ")])):
        before, names = file.read_bytes(), [Path(f"soft{number}.csv"), Path(f"hard{number}.csv")]
        names[0].symlink_to(file), names[1].hardlink_to(file)
        for name in [*names, *[f"new/../{file}"] * (command != "predict" or file.suffix == ".csv")]:
            run = quick_eacp(*COMMANDS[command].split(), name)
            assert (run.exit_code, "would be lost" in run.stderr) == (2, True), (name, file, run.stderr)
        assert file.read_bytes() == before
    assert not list(home.rglob("*.parquet"))


def test_an_earlier_output_is_replaced_and_a_partial_name_is_safe(quick_eacp):
    logits = np.random.default_rng(0).normal(size=(50, 3))
    np.savetxt("saved.partial", np.c_[logits, logits.argmax(1)], header="a b c label")
    before = Path("saved.partial").read_bytes()
    for _ in range(2):
        assert quick_eacp("calibrate", "saved.partial", "--out", "saved").exit_code == 0
        assert quick_eacp("predict", "saved.partial", "--calibration", "saved", "--out", "sets.csv").exit_code == 0
    assert Path("saved.partial").read_bytes() == before
    Path("link.csv").symlink_to("saved")
    assert (
        "would be lost" in quick_eacp("predict", "saved.partial", "--calibration", "saved", "--out", "link.csv").stderr
    )


def test_a_report_leaves_its_results_alone(quick_eacp):
    shutil.copy(RESULTS, "results.csv")
    for flags in (["--out", "./results.csv"], ["--export", "."]):
        run = quick_eacp("report", "results.csv", *flags)
        assert (run.exit_code, "would be lost" in run.stderr) == (2, True)
    assert Path("results.csv").read_bytes() == RESULTS.read_bytes()
    assert not Path("report.html").exists()


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("calibrate saved.txt --out", "mine.json"),
        ("predict saved.txt --calibration saved.txt --out", "mine.csv"),
        ("predict saved.txt --calibration saved.txt --out", "mine.jsonl"),
        ("predict saved.txt --calibration saved.txt --out", "mine.parquet"),
        ("predict saved.txt --calibration saved.txt --out=mine.csv", "mine.csv.eacp.json"),
        ("run --calibration saved.txt --shift saved.txt --dry-run --json", "mine.json"),
        ("report run.json --out", "mine.html"),
        ("report run.json --export=.", "results.csv"),
    ],
)
@pytest.mark.parametrize("content", ["id,label\n0,a\n", '{"id": 0, "label": "a"}', '[{"id": 0}]', "<!doctype html>"])
def test_a_file_of_the_users_is_never_replaced(quick_eacp, command, name, content):
    logits = np.random.default_rng(0).normal(size=(50, 3))
    np.savetxt("saved.txt", np.c_[logits, logits.argmax(1)], header="a b c label")
    shutil.copy(RESULTS, "run.json")
    Path(name).write_text(content)
    run = quick_eacp(*command.split(), *[name] * ("=" not in command))
    assert (run.exit_code, "would be lost" in run.stderr, Path(name).read_text()) == (2, True, content)


def test_a_report_and_a_runs_rows_are_replaced(quick_eacp):
    stored = json.loads(RESULTS.read_text())
    Path("run.json").write_text(json.dumps(stored | {"results": stored["results"][:1], "examples": [], "studies": {}}))
    for _ in range(2):
        assert quick_eacp("report", "run.json", "--export", "tables").exit_code == 0
    for results in ([], Findings.from_json(RESULTS.read_text(), "run").results):
        Path("rows.json").write_text(rows_as_json(results))
        check_output("--json", Path("rows.json"))


def test_no_spreadsheet_runs_a_name_in_an_export(quick_eacp):
    stored = json.loads(RESULTS.read_text())
    stored |= {"results": stored["results"][:1], "examples": [], "studies": {}}
    stored["results"][0]["cell"] |= {"shift": 'a;=3+3;b\t@c\n-1;"+2', "model": "m;=1+1"}
    Path("results.json").write_text(json.dumps(stored))
    assert quick_eacp("report", "results.json", "--export", "tables").exit_code == 0
    assert "3+3" in Path("tables/results.csv").read_text()
    for file in Path("tables").glob("*.csv"):
        for delimiter in ",;\t":
            cells = [cell for row in csv.reader(file.read_text().splitlines(True), delimiter=delimiter) for cell in row]
            assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]

"""Every method gives the same sets through `eacp run`, `eacp predict`, Predictor and a logged MLflow model.

They take their inputs in different orders, which changes an adapter's batches and the lots that a rule draws. The
commands go by the files' contents, and Predictor by its caller. So the pictures here are ones whose orders coincide.
"""

import hashlib
import json
import shutil
import sys
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from safetensors.torch import save_file

from eacp import InputError, Predictor
from eacp.adaptation import ADAPTERS
from eacp.conformal.rules import RULES

# None is the default, so that a setting that is lost on one way shows.
ALPHA, SEED, BATCH_SIZE, BLEND = 0.2, 3, 16, 0.5
FLAGS = ["--model=demo:narrow@net.safetensors", "--precision=fp32", f"--alpha={ALPHA}", f"--seed={SEED}"]
FLAGS += [f"--batch-size={BATCH_SIZE}", f"--blend={BLEND}"]
ROWS, FEW = 48, 5

WITHOUT_KNOWN = [name for name, rule in RULES.items() if not rule.uses_known]
METHODS = [*WITHOUT_KNOWN, *(f"{adapter}+{rule}" for adapter in ADAPTERS for rule in WITHOUT_KNOWN)]
# Logging takes a second. Under auto, the calibration data goes through the adapter too.
EACH_PART = [*WITHOUT_KNOWN, *(f"{adapter}+auto" for adapter in ADAPTERS)]


def write_in_order(folder, rng, brightest):
    """Pictures whose names sort as their digests do, which is a frozen model's order, and as SEED shuffles them.

    The seed 0, by which Fisher information is always taken, shuffles them into the same batches.
    """
    folder.mkdir()
    found = {}

    def place(digest):
        return int(digest, 16) * ROWS >> 256

    while len(found) < ROWS:
        patches = rng.integers(brightest, size=(3, 6, 3), dtype=np.uint8)
        content = b"P6 48 24 255\n" + patches.repeat(8, 0).repeat(8, 1).tobytes()
        row = place(digest := hashlib.sha256(content).hexdigest())
        shuffled, for_fisher = (place(hashlib.sha256(f"{seed}{digest}".encode()).hexdigest()) for seed in (SEED, 0))
        if shuffled == row and for_fisher // BATCH_SIZE == row // BATCH_SIZE:
            found[row] = content
    for row, content in found.items():
        (folder / f"{row:02}.ppm").write_bytes(content)


def files(folder):
    return sorted(Path(folder).glob("*.ppm"))


def inputs(folder):
    return torch.tensor(np.stack([Image.open(path) for path in files(folder)])).permute(0, 3, 1, 2) / 255


@pytest.fixture(scope="module")
def network(make_network):
    return make_network()


@pytest.fixture(scope="module")
def folder(tmp_path_factory, network, used_home):
    folder, rng = tmp_path_factory.mktemp("same sets"), np.random.default_rng(0)
    save_file(network.state_dict(), folder / "net.safetensors")
    for name, brightest in (("clean", 256), ("dim", 160)):
        write_in_order(folder / name, rng, brightest)
        probabilities = network(inputs(folder / name)).detach().double().softmax(1)
        labels = rng.multinomial(1, probabilities).argmax(axis=1)
        rows = "".join(f"{row:02}.ppm,{label}\n" for row, label in enumerate(labels))
        (folder / name / "labels.csv").write_text("file,label\n" + rows)
    (folder / "few").mkdir()
    for path in files(folder / "dim")[:FEW]:
        shutil.copy(path, folder / "few")
    (folder / "home").mkdir()
    shutil.copy(used_home / "mlflow.db", folder / "home")
    return folder


@pytest.fixture(autouse=True)
def in_one_home(folder, home, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("EACP_HOME", str(folder / "home"))


@pytest.fixture(scope="module")
def reported():
    return {}


@pytest.fixture
def run(reported, quick_eacp, shared_prefect):
    """For each method, its row of --json, and what the report says of each picture's set. From a single run."""
    if not reported:
        experiment = {"name": "same", "calibration": "clean", "shifts": ["dim"], "methods": METHODS, "examples": ROWS}
        Path("all.yaml").write_text(json.dumps(experiment))
        done = quick_eacp("run", "all.yaml", *FLAGS, "--json=rows.json")
        assert done.exit_code == 0, done.stderr
        (results,) = Path("home/mlartifacts").rglob("results.json")
        examples = json.loads(results.read_text())["examples"]
        for row in json.loads(Path("rows.json").read_text()):
            reported[row["method"]] = row | {"sets": [example["sets"][row["method"]] for example in examples]}
    return reported


@pytest.fixture
def predict(quick_eacp):
    def sets_of(method, data="dim", *more):
        done = quick_eacp("predict", data, *FLAGS, *more, "--calibration=clean", "--method", method, "--out=sets.jsonl")
        assert done.exit_code == 0, done.stderr
        return pd.read_json("sets.jsonl", lines=True)

    return sets_of


@pytest.fixture
def predictor_for(network):
    def calibrated(method):
        predictor = Predictor(network, method, ALPHA, seed=SEED, batch_size=BATCH_SIZE, adaptation={"blend": BLEND})
        labels = torch.tensor(pd.read_csv("clean/labels.csv")["label"].tolist())
        # A list of batches is taken as it comes, where a tensor would be shuffled.
        return predictor.calibrate(list(zip(inputs("clean").split(BATCH_SIZE), labels.split(BATCH_SIZE), strict=True)))

    return calibrated


def members(table):
    return [sorted(indices) for indices in table["indices"]]


@pytest.mark.parametrize("method", METHODS)
def test_run_predict_and_predictor_agree(method, run, predict, predictor_for, quick_eacp):
    if run[method]["sees_labels"]:  # a yardstick, which only `eacp run` has the labels for
        done = quick_eacp("predict", "dim", *FLAGS, "--calibration=clean", "--method", method, "--out=sets.jsonl")
        assert (done.exit_code, "needs test labels" in done.stderr) == (2, True)
        with pytest.raises(InputError, match="needs test labels"):
            predictor_for(method)
        return

    table, labels = predict(method), pd.read_csv("dim/labels.csv")["label"]
    assert list(predictor_for(method).predict(list(inputs("dim").split(BATCH_SIZE)))) == members(table)
    # The report names only a set's four likeliest classes.
    assert run[method]["sets"] == [
        {"size": row.size, "classes": row.classes[:4], "covers": label in row.indices}
        for row, label in zip(table.itertuples(), labels, strict=True)
    ]


def test_the_pictures_tell_the_methods_apart(run):
    frozen = run["splitcp"]["sets"]
    assert len({each["size"] for each in frozen}) > 1
    for method in ("aps", "ecp2", "auto", *(f"{adapter}+splitcp" for adapter in ADAPTERS)):
        assert run[method]["sets"] != frozen, method


@pytest.mark.parametrize("method", EACH_PART)
def test_a_logged_model_agrees_with_predict(method, predict, predictor_for, quick_eacp, tmp_path, monkeypatch):
    name = method.replace("+", " ")
    done = quick_eacp("calibrate", "clean", *FLAGS, "--method", method, "--log-model", name)
    if done.exit_code == 2:  # It needs the test labels or the calibration rows, and a saved model has neither.
        with pytest.raises(InputError, match=f"{method}.? needs"):
            predictor_for(method).save(tmp_path / "predictor")
        return
    assert done.exit_code == 0, done.stderr

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{Path('home/mlflow.db').absolute()}")
    monkeypatch.setattr(sys, "path", sys.path.copy())  # to which MLflow adds the model's copy of the library
    model = mlflow.pyfunc.load_model(f"models:/{name}/1")
    # Before adapting it shuffles by position, which this undoes. A rule that draws lots would then draw others, so
    # with an adapter no order gives both the command's batches and its lots.
    order = np.argsort(np.random.default_rng(SEED).permutation(ROWS)) if "+" in method else np.arange(ROWS)
    served = model.predict(pd.DataFrame({"image": [files("dim")[row].read_bytes() for row in order]}))
    wanted = predict(method).iloc[order]
    for column in ("size", "indices", "classes"):
        assert served[column].tolist() == wanted[column].tolist()
    np.testing.assert_allclose(served["probabilities"].sum(), wanted["probabilities"].sum(), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*(too small to adapt|to judge a shift)")
def test_on_few_pictures_predict_and_predictor_fall_back_alike(run, predict, predictor_for, network):
    """`eacp run` never falls back. On few pictures each of the two picks a seed of its own, so their lots differ."""
    logits = network(inputs("dim")).detach()

    def heeds_the_seed(calibration, rule):
        return len({calibration.predict(logits, rule, seed=seed).mask.tobytes() for seed in range(8)}) > 1

    compared = set()
    for method in (method for method in EACH_PART if not run[method]["sees_labels"]):
        predictor = predictor_for(method)
        if not heeds_the_seed(predictor.calibration, method.rpartition("+")[2]):
            assert list(predictor.predict(inputs("few"))) == members(predict(method, "few")), method
            compared.add(method)
    assert {"splitcp", "naive", "ecp2", "auto", "eta+auto"} <= compared


@pytest.fixture
def known():
    labels = pd.read_csv("dim/labels.csv")[::2]
    labels.to_csv("sheet.csv", index=False)
    return labels["label"]


@pytest.mark.parametrize("method", ["certified", "tent+certified"])
def test_with_a_few_labels_predict_and_predictor_agree(method, known, predict, predictor_for):
    sets = predictor_for(method).predict(list(inputs("dim").split(BATCH_SIZE)), known=known)
    assert list(sets) == members(predict(method, "dim", "--known=sheet.csv"))


def test_a_certified_file_logged_model_and_predictor_agree(known, predictor_for, quick_eacp, monkeypatch):
    saving = ["--certify=dim", "--known=sheet.csv", "--confidence=0.8", "--out=later.json", "--log-model=later"]
    done = quick_eacp("calibrate", "clean", *FLAGS, *saving)
    assert done.exit_code == 0, done.stderr
    quick_eacp("predict", "few", *FLAGS, "--calibration=later.json", "--out=later.jsonl")
    wanted = list(predictor_for("certified").certify(inputs("dim"), known, confidence=0.8).predict(inputs("few")))
    assert members(pd.read_json("later.jsonl", lines=True)) == wanted

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{Path('home/mlflow.db').absolute()}")
    monkeypatch.setattr(sys, "path", sys.path.copy())
    model = mlflow.pyfunc.load_model("models:/later/1")
    assert members(model.predict(pd.DataFrame({"image": [path.read_bytes() for path in files("few")]}))) == wanted

"""Models that `eacp calibrate --log-model` registers, as MLflow loads and serves them."""

import base64
import io
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import tomllib
from contextlib import contextmanager, suppress
from pathlib import Path

import deciding
import httpx
import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.pyfunc.scoring_server import invocations
from scipy.special import softmax
from texts import CLASSES, make_texts, own_logits, save_text_model, write_texts

import eacp

pytestmark = pytest.mark.slow
NAMES = ["cat", "dog", "fox", "owl", "rat"]
CORE = Path(__file__).parents[2] / "deployments" / "core" / "pyproject.toml"


def draw(seed, rows, sharpness=3):
    rng = np.random.default_rng(seed)
    logits = sharpness * rng.normal(size=(rows, len(NAMES)))
    return logits, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)


def table(values, prefix):
    return pd.DataFrame(values, columns=[prefix + name for name in NAMES])


(CLEAN, LABELS), (NEW, NEW_LABELS) = draw(0, 300), draw(1, 150, sharpness=1)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return f"sqlite:///{tmp_path_factory.mktemp('store') / 'mlflow.db'}"


@pytest.fixture
def log(quick_eacp, store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())  # to which MLflow adds the model's copy of the library
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store)
    for name, logits, labels in (("clean", CLEAN, LABELS), ("new", NEW, NEW_LABELS)):
        table(softmax(logits, axis=1), "prob_").assign(label=np.take(NAMES, labels)).to_parquet(f"{name}.parquet")
    np.savez("logits.npz", logits=CLEAN, labels=LABELS)

    def log(*arguments):
        run = quick_eacp("calibrate", *arguments, "--log-model=sets")
        assert run.exit_code == 0, run.stderr
        log.printed, log.uri = run.stdout, run.stdout.partition("Logged as ")[2].split()[0]
        return mlflow.pyfunc.load_model(log.uri)

    return log


@pytest.mark.parametrize(
    "flags",
    [(), ("--method=ecp2", "--protocol=authors", "--batch-size=16", "--beta=0.6", "--seed=3"), ("--method=raps",)],
)
def test_a_model_for_outputs_gives_the_commands_sets(log, quick_eacp, flags):
    model = log("clean.parquet", *flags)
    assert "It takes rows of 5 probabilities" in log.printed
    quick_eacp("predict", "new.parquet", "--calibration=clean.parquet", "--out=sets.jsonl", *flags)
    wanted, new = pd.read_json("sets.jsonl", lines=True), pd.read_parquet("new.parquet")
    served = model.predict(new.iloc[:, ::-1])
    for column in ("size", "classes", "indices"):
        assert served[column].tolist() == wanted[column].tolist()
    assert served["p_value"].tolist() == pytest.approx(wanted["p_value"].tolist())
    assert list(served) == model.metadata.get_output_schema().input_names()
    if "--method=raps" in flags:
        assert served["threshold"].isna().all()
    else:
        assert served["threshold"].nunique() == (10 if flags else 1)  # 150 rows in batches of 16
        reach = new.iloc[:, :5].to_numpy() >= served["threshold"].to_numpy(float)[:, None] * (1 - 1e-12)
        assert [np.flatnonzero(row).tolist() for row in reach] == list(map(sorted, served["indices"]))


def test_a_model_for_logits_takes_no_probabilities_for_them(log):
    model = log("logits.npz", "--method=splitcp")
    assert "It takes rows of 5 logits" in log.printed
    probabilities = softmax(NEW, axis=1)
    wanted = list(eacp.calibrate(CLEAN, LABELS).predict(NEW, "splitcp"))
    for request in (NEW, np.log(probabilities), table(NEW, "logit_").set_axis(range(5), axis=1)):
        assert list(map(sorted, model.predict(request)["indices"])) == wanted
    for request in (probabilities, probabilities.round(2), 100 * probabilities, probabilities[0]):
        assert model.predict(request)["error"].str.contains("looks like probabilities").all()
    by_chance = [0.2, 0.2, 0.2, 0.2, 0.21]
    served = model.predict(np.array([*NEW[:3], by_chance, probabilities[0]]))
    assert served["error"].notna().tolist() == [False] * 4 + [True]


def test_a_certified_model_for_outputs_serves_single_rows(log):
    pd.DataFrame({"id": range(60), "label": np.take(NAMES, NEW_LABELS[:60])}).to_csv("known.csv", index=False)
    model = log("clean.parquet", "--certify=new.parquet", "--known=known.csv", "--out=certified.json")
    later = softmax(draw(2, 5, sharpness=1)[0], axis=1)
    served = pd.concat(map(model.predict, later))
    assert list(map(sorted, served["indices"])) == list(
        eacp.load_calibration("certified.json").predict(later, "certified")
    )
    assert (set(served["rule"]), served["threshold"].isna().all()) == ({"certified"}, True)


def test_an_adapter_is_not_logged_without_its_network(log, quick_eacp):
    quick_eacp("calibrate", "logits.npz", "--out=saved.json")
    run = quick_eacp("calibrate", "saved.json", "--method=tent", "--log-model=sets")
    assert (run.exit_code, "Add its --model" in run.stderr) == (2, True)


def test_a_broken_image_costs_only_its_own_row(log, model_name, make_photos, tmp_path):
    images = [path.read_bytes() for path in sorted(make_photos(tmp_path / "photos", 30).glob("*.png"))]
    model = log("photos", f"--model={model_name}", "--precision=fp32", "--method=tent+ecp2", "--allow-chance")
    served = model.predict(pd.DataFrame({"image": [b"no image", *images[:9], None, images[0][:80], *images[9:]]}))
    faulty = served.loc[[0, 10, 11]]
    assert faulty.drop(columns="error").isna().all(axis=None)
    assert faulty["error"][0] == "Cannot read the image in row 0: it is not an image in a known format."
    assert not faulty["error"].str.contains("--").any()
    wanted = model.predict(pd.DataFrame({"image": images}))
    assert served.drop(faulty.index).to_dict("records") == wanted.to_dict("records")
    assert set(wanted["rule"]) == {"ecp2"}
    assert model.predict(pd.DataFrame({"image": [b""]}))["error"].notna().all()


@pytest.mark.filterwarnings("ignore:.*learned from only")
def test_a_text_model_needs_none_of_its_files_and_passes_over_a_null(log, tmp_path):
    held, new = make_texts(99), [*make_texts(28, seed=1), "", "хорошо\n映画"]
    labels = pd.read_csv(write_texts(tmp_path / "texts.csv", held, column="review"))["label"]
    flags = ["texts.csv", f"--model={save_text_model(tmp_path / 'bert')}", "--text-column=review", "--precision=fp32"]
    adapting = log(*flags, "--method=eata+auto")
    log(*flags, "--method=splitcp")
    shutil.rmtree(tmp_path / "bert")
    model = mlflow.pyfunc.load_model(log.uri)
    assert "transformers" in Path(mlflow.pyfunc.get_model_dependencies(log.uri)).read_text()

    before, now = (softmax(own_logits(texts), axis=1) for texts in (held, new))
    threshold = np.sort(before[np.arange(99), [CLASSES.index(label.upper()) for label in labels]])[9]
    p_values = (1 + (before.max(axis=1) <= now.max(axis=1)[:, None]).sum(axis=1)) / 100
    request = pd.DataFrame({"text": [new[0], None, *new[1:]]})
    for each, rule in ((adapting, "auto"), (model, "splitcp")):
        served = each.predict(request)
        assert served.loc[1].dropna().index.tolist() == ["error"]
        assert (served := served.drop(1)).to_dict("records") == each.predict(request.dropna()).to_dict("records")
        assert (set(served["rule"]), served["p_value"].tolist()) == ({rule}, pytest.approx(p_values))
    assert list(map(sorted, served["classes"])) == [np.compress(row, CLASSES).tolist() for row in now >= threshold]
    assert served["threshold"][0] == pytest.approx(threshold, rel=1e-4)


def test_a_model_for_outputs_takes_groups_and_decides(log):
    old, new, sites = deciding.OLD, deciding.NEW, deciding.NEW_GROUPS
    names = NAMES[:3]
    frame = pd.DataFrame(old, columns=names).assign(label=np.take(names, deciding.LABELS), site=deciding.GROUPS)
    frame.to_parquet("sites.parquet")
    flags = ["sites.parquet", "--method=splitcp", "--non-empty", "--max-error=0.08", "--error-confidence=0.8"]
    theirs = deciding.calibration(classes=names)
    decisions, request = theirs.triage(new, 0.08, 0.8), pd.DataFrame(new, columns=names).assign(site=sites)
    broken = pd.concat([request[:1].assign(cat=np.nan), request], ignore_index=True)
    for more, options in (
        (["--by-class"], {"by_class": True}),
        (["--by-group", "--group-column=site"], {"groups": sites}),
    ):
        model = log(*flags, *more)
        served = model.predict(broken)
        assert list(served) == model.metadata.get_output_schema().input_names()
        assert served.loc[0].dropna().index.tolist() == ["error", "accepted"]
        assert served["accepted"].tolist() == [False, *decisions.accepted]
        assert (served["prediction"][1:].tolist(), served["basis"][1]) == (list(decisions.prediction), decisions.basis)
        wanted = list(theirs.predict(new, "splitcp", non_empty=True, **options))
        assert list(map(sorted, served["indices"][1:])) == wanted
    assert [sorted(model.predict([row])["indices"][0]) for row in request[:30].to_dict("records")] == wanted[:30]
    assert model.predict(broken[:1])["accepted"].tolist() == [False]
    with pytest.raises(eacp.InputError, match="the column 'site'"):
        model.predict(new)


@pytest.mark.parametrize("column", ["image", "text"])
def test_a_network_takes_groups_and_decides(log, quick_eacp, column, model_name, make_photos, tmp_path):
    if column == "image":
        data, table = "photos", make_photos(tmp_path / "photos", 60) / "labels.csv"
        inputs = [path.read_bytes() for path in sorted(table.parent.glob("*.png"))]
    else:
        data = table = write_texts(tmp_path / "texts.csv", inputs := make_texts(60))
        model_name = save_text_model(tmp_path / "bert")
    sites = (np.arange(60) % 3 == 0).astype(int)
    pd.read_csv(table).assign(site=sites).to_csv(table, index=False)
    flags = [f"--model={model_name}", "--precision=fp32", "--method=splitcp", "--allow-chance", "--alpha=0.3"]
    flags += ["--by-group", "--group-column=site", "--max-error=0.7"]
    served = (model := log(data, *flags)).predict(pd.DataFrame({column: [None, *inputs], "site": [1, *sites]}))
    assert quick_eacp("predict", data, f"--calibration={data}", "--out=sets.parquet", *flags).exit_code == 0
    wanted = pd.read_parquet("sets.parquet")
    assert served["accepted"].tolist() == [False, *wanted["accepted"]]
    assert served["prediction"][1:].tolist() == wanted["prediction"].tolist()
    assert served["accepted"].any() == (column == "text")  # the photos' labels are random
    assert (
        served.groupby(np.r_[1, sites])["threshold"].nunique().tolist() == [1, 1] != [served["threshold"].nunique()] * 2
    )
    if column == "text":
        body = json.dumps({"dataframe_records": [{"text": inputs[row], "site": int(sites[row])} for row in (0, 1)]})
        reply = json.loads(invocations(body, "application/json", model, model.metadata.get_input_schema()).response)
        assert [row["threshold"] for row in reply["predictions"]] == served["threshold"][1:3].tolist()
    # The calibration's own rows lie exactly on the thresholds, where a last digit decides.
    assert np.count_nonzero(served["size"][1:].to_numpy() != wanted["size"]) <= 2


def test_mlflow_serves_a_model_for_outputs_that_requires_only_the_core(log, tmp_path):
    log("clean.parquet")
    required = Path(mlflow.pyfunc.get_model_dependencies(log.uri)).read_text().split()
    core = tomllib.loads(CORE.read_text())["project"]["dependencies"]
    assert {each[:5] for each in required} == {"mlflo", *(each[:5] for each in core)}

    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = ["models", "serve", "-m", log.uri, "--env-manager=local", "--host=127.0.0.1", f"--port={port}"]
    with (
        serving(command, tmp_path / "server.log"),
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as client,
    ):
        wait_for(client, tmp_path / "server.log")
        rows = softmax(NEW, axis=1).tolist()
        rows[1][2] = None
        frame, records = table(rows, "").iloc[:, ::-1], [dict(zip(NAMES, row, strict=True)) for row in rows]
        answers = [
            client.post("/invocations", json=body)
            for body in (
                {"inputs": rows},
                {"inputs": records},
                {"instances": records},
                {"dataframe_records": records},
                {"dataframe_split": json.loads(frame.to_json(orient="split", double_precision=15))},
            )
        ]
        text = frame.assign(id=range(len(frame))).to_csv(index=False, na_rep="broken")
        answers.append(client.post("/invocations", content=text, headers={"content-type": "text/csv"}))

    calibration = eacp.calibrate(softmax(CLEAN, axis=1), LABELS, probabilities=True)
    wanted = list(calibration.predict(np.delete(softmax(NEW, axis=1), 1, axis=0), "auto"))
    for answer in answers:
        assert answer.status_code == 200, answer.text
        served = json.loads(answer.text, parse_constant=pytest.fail)["predictions"]  # NaN is no JSON
        assert [name for name, value in served.pop(1).items() if value is not None] == ["error"]
        assert [sorted(row["indices"]) for row in served] == wanted
        assert {(row["rule"], row["error"], type(row["size"])) for row in served} == {("auto", None, int)}


@contextmanager
def serving(arguments, log):
    environment = os.environ | {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    command = [sys.executable, "-m", "mlflow", *arguments]
    with (
        log.open("w") as file,
        subprocess.Popen(command, stdout=file, stderr=file, env=environment, start_new_session=True) as server,
    ):
        try:
            yield
        finally:
            os.killpg(server.pid, signal.SIGKILL)


def wait_for(client, log):
    for _ in range(600):
        with suppress(httpx.TransportError):
            return client.get("/ping").raise_for_status()
        time.sleep(0.2)
    pytest.fail(log.read_text())


def post(model, body, kind="application/json"):
    answer = invocations(body, kind, model, model.metadata.get_input_schema())
    return pd.DataFrame(json.loads(answer.response)["predictions"])


def test_images_come_as_base64_in_every_form_of_json(log, model_name, make_photos, tmp_path):
    files = [path.read_bytes() for path in sorted(make_photos(tmp_path / "photos", 30).glob("*.png"))[:2]]
    model = log("photos", f"--model={model_name}", "--precision=fp32", "--method=splitcp", "--allow-chance")
    wanted, texts = model.predict(pd.DataFrame({"image": files})), [base64.b64encode(each).decode() for each in files]
    records = [{"image": text} for text in texts]
    for body in ({"inputs": {"image": texts}}, {"inputs": records}, {"dataframe_records": records}):
        assert post(model, json.dumps(body))["indices"].tolist() == wanted["indices"].tolist()


def test_a_csv_is_never_answered_for_other_rows_or_groups_than_it_has(log):
    logits, labels = draw(2, 800)
    regions = np.tile(["NA", "007", "EU", "1.50"], 200)
    np.savez("regions.npz", logits=logits, labels=labels, region=regions)
    with pytest.raises(eacp.InputError, match="first row was taken for names"):
        log("logits.npz").predict(pd.read_csv(io.StringIO(pd.DataFrame(logits[:3]).to_csv(index=False, header=False))))

    model = log("regions.npz", "--method=splitcp", "--by-group", "--group-column=region")
    scores = softmax(logits, axis=1)[range(800), labels]
    for region in ("007", "EU", "1.50", "NA"):
        answer = post(model, pd.DataFrame(logits[:1]).assign(region=region).to_csv(index=False), "text/csv").iloc[0]
        if region == "NA":
            assert (answer["indices"], "as NA is" in answer["error"]) == (None, True)
        else:
            assert answer["threshold"] == pytest.approx(np.sort(scores[regions == region])[19])

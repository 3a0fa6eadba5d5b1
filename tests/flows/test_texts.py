"""A text classifier through the command line."""

import csv
import json
import math
import os
import re
import shlex
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.special import softmax

from tests.support.texts import CLASSES, MOST_TOKENS, make_texts, own_logits, save_text_model, tiny_bert, write_texts

transformers = pytest.importorskip("transformers")

needs_reviews = pytest.mark.skipif("EACP_SHARED" not in os.environ, reason="EACP_SHARED does not name the reviews")

MODEL = ("--model", "hf:model", "--precision", "fp32")
CALIBRATED = (*MODEL, "--calibration", "clean.csv", "--allow-chance")
AWKWARD = [
    "",
    "NA",
    "null",
    'a "good",\nbad.jpg\n\nfilm',
    "映画 хорошо",
    "# good; bad|\tfine",
    "=1+1",
    "",
    "poor " * 40_000,
]


@pytest.fixture(autouse=True)
def project(tmp_path, home, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_text_model(tmp_path / "model")
    write_texts(tmp_path / "clean.csv", make_texts(59))


def read_rows(path):
    with Path(path).open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def reviews(kind, count):
    rows = read_rows(Path(os.environ["EACP_SHARED"], "data", "text", f"reviews-{kind}.csv"))[:count]
    return {column: [row[column] for row in rows] for column in ("text", "label")}


def words(run):
    return " ".join(run.stderr.split())


def expected_sets(logits, calibration_logits, labels):
    """Split conformal prediction at α = 0.1, by its definition."""
    scores = np.sort(softmax(calibration_logits, axis=1)[range(len(labels)), labels])
    threshold = scores[math.floor(0.1 * (len(labels) + 1) + 1e-9) - 1]
    return softmax(logits, axis=1) >= threshold


def tiny_sets(texts):
    rows = read_rows("clean.csv")
    labels = [CLASSES.index(row["label"].upper()) for row in rows]
    return expected_sets(own_logits(texts), own_logits([row["text"] for row in rows]), labels)


def predict(quick_eacp, data, *flags):
    run = quick_eacp("predict", data, *CALIBRATED, "--method", "splitcp", "--out", "sets.parquet", *flags)
    assert run.exit_code == 0, run.stderr
    return run, pq.read_table("sets.parquet").to_pydict()


def write_table(name, columns):
    records = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    if name.endswith(".parquet"):
        pq.write_table(pa.table(columns), name)
    elif name.endswith(".jsonl"):
        Path(name).write_text("".join(json.dumps(record) + "\n" for record in records))
    else:
        with Path(name).open("w", newline="", encoding="utf-8") as file:
            delimiter = {"csv": ",", "tsv": "\t", "txt": ";"}[name[-3:]]
            csv.writer(file, delimiter=delimiter).writerows([columns, *map(dict.values, records)])


@pytest.mark.parametrize(
    ("name", "has_ids"),
    [("new.csv", False), ("new.tsv", True), ("new.txt", True), ("new.jsonl", False), ("new.parquet", False)],
)
def test_every_text_gets_the_set_of_its_own_logits(quick_eacp, name, has_ids):
    texts = AWKWARD + make_texts(12, seed=1) + [""]
    ids = [f"t{row}" if has_ids else str(row) for row in range(len(texts))]
    write_table(name, {"id": ids, "text": texts} if has_ids else {"text": texts})
    run, sets = predict(quick_eacp, name)
    assert sets["id"] == ids
    assert [sorted(each) for each in sets["indices"]] == [np.flatnonzero(row).tolist() for row in tiny_sets(texts)]
    likeliest = softmax(own_logits(texts), axis=1).max(axis=1)
    assert [each[0] for each in sets["probabilities"]] == pytest.approx(likeliest, abs=1e-4)
    assert f"1 of 22 texts was cut at the limit of {MOST_TOKENS} tokens" in words(run)
    assert "image" not in run.stdout + run.stderr


def test_the_cache_answers_with_the_count_of_cut_texts_and_no_model(quick_eacp, monkeypatch):
    texts = [*make_texts(5, seed=1), *["good " * count for count in (MOST_TOKENS - 2, MOST_TOKENS - 1, 99)]]
    write_table("new.csv", {"text": texts})
    _, first = predict(quick_eacp, "new.csv")
    for loader in (transformers.AutoTokenizer, transformers.AutoModelForSequenceClassification):
        monkeypatch.setattr(loader, "from_pretrained", None)
    write_table("moved.jsonl", {"text": texts[::-1]})
    run, again = predict(quick_eacp, "moved.jsonl")
    assert again["probabilities"] == first["probabilities"][::-1]
    assert "2 of 8 texts were cut" in words(run)


def test_a_model_file_lowers_the_limit(quick_eacp):
    write_table("new.csv", {"text": ["good " * 6, "good " * 7]})
    Path("short.yaml").write_text("architecture: hf:model\npreprocessing: {most_tokens: 8}")
    run, sets = predict(quick_eacp, "new.csv", "--model", "short.yaml")
    assert "1 of 2 texts was cut at the limit of 8 tokens" in words(run)
    assert sets["probabilities"][0] == pytest.approx(sets["probabilities"][1])


def test_a_flag_names_the_texts_and_numbers_beside_them_are_no_outputs(quick_eacp):
    texts = make_texts(3, seed=1)
    write_table("new.csv", {"Review": texts, "price": [0.5, 1.5, 2.5], "rating": [4.5, 3.5, 1.5]})
    _, sets = predict(quick_eacp, "new.csv", "--text-column", "review")
    assert sets["size"] == tiny_sets(texts).sum(axis=1).tolist()


def test_unquoted_tabs_keep_a_lone_quotation_mark(quick_eacp):
    Path("new.tsv").write_text('id\ttext\na\t"good film\nb\tbad\nc\tfine"\n')
    assert predict(quick_eacp, "new.tsv")[1]["id"] == ["a", "b", "c"]


def test_a_table_pasted_from_a_page_is_read(quick_eacp):
    Path("new.csv").write_text('```csv\nid, text\na, "good, very"\nb, \nc, \n```\n')
    run, sets = predict(quick_eacp, "new.csv")
    assert sets["probabilities"][0][0] == pytest.approx(softmax(own_logits(["good, very"])).max(), abs=1e-4)
    assert (sets["id"], "2 of 3 texts are empty or missing" in words(run)) == (["a", "b", "c"], True)


def test_a_saved_calibration_serves_its_own_model_only(quick_eacp):
    write_texts(Path("new.csv"), texts := make_texts(9, seed=1))
    assert quick_eacp("calibrate", "clean.csv", *MODEL, "--allow-chance", "--out", "saved.json").exit_code == 0
    _, sets = predict(quick_eacp, "new.csv", "--calibration", "saved.json")
    assert sets["size"] == tiny_sets(texts).sum(axis=1).tolist()
    save_text_model(Path("other").absolute(), initializer_range=0.4)
    run = quick_eacp("predict", "new.csv", "--model", "hf:other", "--calibration", "saved.json", "--out", "other.csv")
    assert (run.exit_code, "other weights" in words(run)) == (2, True)


@pytest.mark.parametrize("adapter", ["tent", "eta", "eata", "sar", "guard"])
def test_the_layer_norm_adapters_run(quick_eacp, adapter):
    write_texts(Path("new.csv"), make_texts(30, seed=1))
    run, sets = predict(quick_eacp, "new.csv", "--method", f"{adapter}+ecp2", "--batch-size", 8)
    assert len(sets["id"]) == 30
    assert "image" not in run.stdout + run.stderr


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("text\ngood\n", ["--method", "deyo+ecp2"], "'deyo' is for images only, and hf:model reads text"),
        ("text\ngood\n", ["--method", "bn+ecp2"], "has no batch norm"),
        ("text\ngood\n", ["--calibration", "clean.csv@contrast:3"], "corruptions are for images"),
        ("text\ngood\n", ["--calibration", "new.csv"], "calibration needs labels. Add a column 'label'"),
        ("text,label\ngood,great\n", ["--calibration", "new.csv"], "label 'great' is no class of the model (row 2)"),
        ("id,sentence\n1,a very good film\n", [], "name their column with --text-column"),
        ("review\ngood\n", ["--text-column", "reviews"], "which --text-column names. Did you mean 'review'?"),
        ("text,Text\ngood,bad\n", ["--text-column", "TEXT"], "2 columns called"),
        ('{"text": "good"}\n{"text": ["a", "b"]}\n', [], "a list or a record for a text in row 2"),
        ("text\n", [], "only a header"),
        ("text\ngood, not bad\n", [], "(is a text unquoted?) in row 2"),
        ('text\n"good\nfilm"\n"bad\nfine\n', [], "row 4 has a quotation mark that is not closed"),
        ("id,text\n7,good\n7,bad\n", [], "'7' (rows 2, 3)"),
    ],
)
def test_mistakes_are_named(quick_eacp, content, flags, message):
    Path("new.csv").write_text(content)
    run = quick_eacp("predict", "new.csv", *CALIBRATED, "--out", "sets.csv", *flags)
    assert (run.exit_code, message in words(run)) == (2, True), run.stderr


def test_texts_are_refused_before_an_image_model_is_fetched(quick_eacp, monkeypatch):
    monkeypatch.setattr("eacp.inference.cached.references.make_card", lambda _: pytest.fail("the model was fetched"))
    flags = ["--calibration", "clean.csv", "--model", "timm:resnet18.a1_in1k", "--out", "o.csv"]
    run = quick_eacp("predict", "clean.csv", *flags)
    assert (run.exit_code, "clean.csv holds texts, but timm:resnet18.a1_in1k takes images" in words(run)) == (2, True)


def test_texts_and_images_each_need_their_kind_of_model(quick_eacp, make_photos, make_network):
    from safetensors.torch import save_file

    make_photos(Path("photos"), 3, seed=0, labelled=False)
    save_file(make_network().state_dict(), "net.safetensors")
    write_table("captions.csv", {"file": [*map(str, Path("photos").iterdir())], "text": ["a good film"] * 3})
    for data, model, message in [
        ("photos", MODEL, "hf:model reads text, but photos lists images"),
        ("captions.csv", MODEL, "hf:model reads text, but captions.csv lists images"),
        ("clean.csv", ["--model", "demo:narrow@net.safetensors"], "clean.csv holds texts, but demo:narrow"),
        ("clean.csv", [], "holds texts and no outputs, so it needs a model"),
    ]:
        run = quick_eacp("predict", data, *model, "--calibration", "clean.csv", "--out", "sets.csv")
        assert (run.exit_code, message in words(run)) == (2, True), run.stderr
    assert len(predict(quick_eacp, "captions.csv", "--text-column", "text")[1]["id"]) == 3


def test_a_manifest_with_captions_and_bare_ids_still_lists_images(quick_eacp, make_photos):
    make_photos(Path("photos"), 3, seed=0, labelled=False)
    write_table("captions.csv", {"id": [path.stem for path in Path("photos").iterdir()], "text": ["a good film"] * 3})
    run = quick_eacp("predict", "captions.csv", *CALIBRATED, "--out", "sets.csv")
    assert "captions.csv lists images" in words(run)


def test_saved_outputs_with_their_texts_need_no_model(quick_eacp):
    rows = {"text": make_texts(20), "label": ["a", "b"] * 10, "a": [0.75, 0.25] * 10, "b": [0.25, 0.75] * 10}
    write_table("outputs.csv", rows)
    assert quick_eacp("calibrate", "outputs.csv", "--out", "saved.json").exit_code == 0


def test_no_pickle_and_no_code_of_a_model_is_run(quick_eacp):
    import torch

    config = json.loads(Path("model/config.json").read_text())
    own = {"model_type": "mine", "auto_map": {"AutoConfig": "mine.C", "AutoModelForSequenceClassification": "mine.M"}}
    Path("model/config.json").write_text(json.dumps(config | own))
    Path("model/mine.py").write_text(f"open({str(Path('ran').absolute())!r}, 'w')")
    run = quick_eacp("calibrate", "clean.csv", *MODEL, "--out", "saved.json")
    assert (run.exit_code, Path("ran").exists()) == (2, False)

    Path("model/config.json").write_text(json.dumps(config))
    Path("model/model.safetensors").unlink()
    torch.save(tiny_bert().state_dict(), "model/pytorch_model.bin")
    run = quick_eacp("calibrate", "clean.csv", *MODEL, "--out", "saved.json")
    assert (run.exit_code, "has no model.safetensors" in words(run)) == (2, True)


def test_an_audits_sheet_shows_each_text_and_is_read_back(quick_eacp):
    texts = [f"=good; see {row}.jpg;\n@film, -1" for row in range(30)]
    write_table("new.jsonl", {"id": [f"r{row}" for row in range(30)], "body": texts})
    predict(quick_eacp, "new.jsonl", "--text-column", "body")
    for count in (10, 20):
        run = quick_eacp("audit", "sets.parquet", "--sample", count, "--out", "sheet.csv")
        rows = read_rows("sheet.csv")
        assert (run.stderr, len(rows), list(rows[0])) == ("", count, ["id", "label", "text", "drawn_from"])
        assert all(row["text"] == f"'=good; see {row['id'][1:]}.jpg;' @film,' -1" for row in rows)
    Path("sheet.csv").write_text(Path("sheet.csv").read_text().replace(",,", ",positive,"))
    run, _ = predict(quick_eacp, "new.jsonl", "--text-column", "body", "--known", "sheet.csv", "--method", "certified")
    assert "20 labelled rows" in run.stdout


def test_a_sheet_shows_no_texts_of_a_table_that_has_changed_and_never_replaces_it(quick_eacp):
    write_table("new.csv", {"id": ["a", "b"], "label": ["", ""], "text": ["good", "bad"]})
    predict(quick_eacp, "new.csv")
    assert quick_eacp("audit", "sets.parquet", "--sample", 2, "--out", "new.csv").exit_code == 2
    write_table("new.csv", {"id": ["a", "b"], "text": ["bad", "good"]})
    run = quick_eacp("audit", "sets.parquet", "--sample", 2, "--out", "sheet.csv")
    assert ("has moved or changed" in words(run), list(read_rows("sheet.csv")[0])) == (
        True,
        ["id", "label", "drawn_from"],
    )


@pytest.mark.slow
def test_an_experiment_reports_texts_as_texts(workplace, quick_eacp, shared_prefect):
    texts = [f"<b>{text}</b>" for text in make_texts(40, seed=1)]
    write_texts(Path("new.csv"), texts, column="review")
    flags = ["--shift", "new.csv", "--text-column", "review", "--json", "rows.json"]
    run = quick_eacp("run", *CALIBRATED, *flags, "--method", "splitcp", "--method", "eacp2")
    assert run.exit_code == 0, run.stderr
    plain, adapted = json.loads(Path("rows.json").read_text())
    labels = [CLASSES.index(row["label"].upper()) for row in read_rows("new.csv")]
    assert plain["coverage"] == pytest.approx(tiny_sets(texts)[range(40), labels].mean())
    assert plain["n_cut"] == adapted["n_cut"] == sum(len(text.split()) + 7 + 2 > MOST_TOKENS for text in texts)
    assert quick_eacp("report", "--out", "report.html").exit_code == 0
    page = Path("report.html").read_text()
    assert page.count('<blockquote dir="auto">&lt;b&gt;') == 4
    assert "image" not in page.replace("data:image/", "") + run.stdout + run.stderr


@pytest.mark.slow
@needs_reviews
def test_distilbert_gives_the_sets_of_transformers_own_pipeline(quick_eacp):
    name, rows = "distilbert/distilbert-base-uncased-finetuned-sst-2-english", {}
    for kind in ("dvd", "kitchen"):
        write_table(f"{kind}.csv", rows.setdefault(kind, reviews(kind, 39)))
    _, sets = predict(quick_eacp, "kitchen.csv", "--model", f"hf:{name}", "--calibration", "dvd.csv")

    pipeline = transformers.pipeline("text-classification", name, top_k=None, function_to_apply="none")
    clean, new = (
        [[each["score"] for each in sorted(scores, key=lambda each: each["label"])] for scores in answers]
        for answers in (pipeline(each["text"], truncation=True) for each in rows.values())
    )
    expected = expected_sets(new, clean, [int(label == "positive") for label in rows["dvd"]["label"]])
    assert [sorted(each) for each in sets["indices"]] == [np.flatnonzero(row).tolist() for row in expected]
    ours = [value for each in sets["probabilities"] for value in each]
    assert ours == pytest.approx(softmax(new, axis=1)[expected], abs=1e-4)


@pytest.mark.slow
@needs_reviews
def test_the_page_runs_from_calibration_through_an_alert_to_an_audit(workplace, quick_eacp, shared_prefect):
    page = (Path(__file__).parents[2] / "docs" / "text.md").read_text()
    page = page.replace("$MODEL", re.search("^MODEL=(.*)", page, re.M)[1])
    calibrate, monitor, sets, draw, audit, certify = map(shlex.split, re.findall("^eacp (.*--.*)", page, re.M))
    new = reviews("kitchen", 150)
    write_table("reviews.csv", reviews("dvd", 150))
    Path("inbox").mkdir()
    write_table("inbox/monday.csv", {"text": [text[-20:] for text in new["text"]]})

    assert quick_eacp(*calibrate).exit_code == 0
    alert = quick_eacp(*monitor)
    assert "ALERT" in alert.stdout, alert.output
    assert [quick_eacp(*command).exit_code for command in (sets, draw)] == [0, 0]
    sheet, written = read_rows("to-label.csv"), read_rows("sets.csv")
    assert sum(row["text"] in new["text"][int(row["id"])] for row in sheet) > 45
    truth = {row["id"]: new["label"][int(row["id"])] for row in sheet}
    write_table("to-label.csv", {"id": [*truth], "label": [*truth.values()], "text": [row["text"] for row in sheet]})
    hits = sum(label.upper() in written[int(row)]["classes"] for row, label in truth.items())
    audited, certified = quick_eacp(*audit), quick_eacp(*certify)
    assert f"{hits / 50:.2f}" in audited.stdout, audited.output
    assert "Guarantee" in certified.stdout, certified.output
    print(alert.output, audited.output, certified.output)


@pytest.mark.parametrize(("named", "rate"), [([], 0.001), (["--set", "adaptation.learning_rate=0.00025"], 0.00025)])
def test_guard_runs_at_a_transformers_rate_or_at_its_calibrations(quick_eacp, home, named, rate):
    write_texts(Path("new.csv"), make_texts(30, seed=1))
    guard = (*MODEL, "--method", "guard+auto")
    for command in (
        ("calibrate", "clean.csv", *guard, *named, "--allow-chance", "--out", "made.json"),
        ("predict", "new.csv", *guard, "--calibration", "made.json", "--out", "sets.csv"),
        ("run", "--shift", "new.csv", *guard, "--calibration", "made.json", "--dry-run"),
    ):
        run = quick_eacp(*command)
        assert run.exit_code == 0, run.stderr
    assert "guard on new.csv: cached" in run.stdout
    recipes = [json.loads(file.read_text())["recipe"] for file in home.rglob("_entry.json")]
    assert [recipe["adapter"]["learning_rate"] for recipe in recipes if "adapter" in recipe] == [rate, rate]

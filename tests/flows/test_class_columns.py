"""Named classes on the command line."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy.special import softmax

import eacp as library
from named import ANIMALS, NAMINGS, draw, split_sets

(LOGITS, LABELS), (NEW, NEW_LABELS) = draw(0), draw(1)
WANTED = split_sets(LOGITS, LABELS, NEW)
NAMED = np.array(ANIMALS)[LABELS]


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def predict(quick_eacp):
    """Each row's class names, or the error."""

    def run(new, calibration, *flags, method="splitcp"):
        files = []
        for name, data in (("new.csv", new), ("clean.csv", calibration)):
            files.append(data if isinstance(data, str) else data.to_csv(name, index=False) or name)
        done = quick_eacp(
            "predict", files[0], "--calibration", files[1], "--method", method, "--out", "o.jsonl", *flags
        )
        if done.exit_code:
            assert done.exit_code == 2, done.output
            return " ".join(done.output.split())
        return [set(json.loads(line)["classes"]) for line in Path("o.jsonl").read_text().splitlines()]

    return run


def table(logits, names=ANIMALS, *, probabilities=True):
    return pd.DataFrame(softmax(logits, axis=1) if probabilities else logits, columns=names)


def by_name(mask, names=ANIMALS):
    return [{str(names[index]) for index in np.flatnonzero(row)} for row in mask]


@pytest.mark.parametrize("names", NAMINGS)
@pytest.mark.parametrize("seed", range(4))
def test_no_order_of_columns_or_rows_and_no_renaming_changes_the_sets(predict, names, seed):
    rng, rule = np.random.default_rng(seed), ["splitcp", "ecp2", "auto", "qtc"][seed]
    (logits, labels), (new, new_labels) = draw(seed), draw(seed + 9, lift=1)
    plain = library.calibrate(logits, labels).predict(new, rule).mask

    def shuffled(values, truth):
        frame = table(values, names, probabilities=seed < 3).assign(label=[names[label] for label in truth])
        rows = rng.permutation(len(frame))
        return frame.iloc[rows, rng.permutation(5)], rows

    (clean, _), (shifted, rows) = shuffled(logits, labels), shuffled(new, new_labels)
    shifted = shifted if seed % 2 else shifted.drop(columns="label")
    assert predict(shifted, clean, method=rule) == by_name(plain[rows], names)


@pytest.mark.parametrize("names", NAMINGS)
def test_a_saved_calibration_crosses_between_python_and_the_command_line(predict, quick_eacp, names):
    labels, turned = [names[label] for label in LABELS], table(NEW, names).iloc[:, [1, 3, 2, 0]]
    library.calibrate(table(LOGITS, names), labels, probabilities=True).save("python.json")
    assert predict(turned, "python.json") == by_name(WANTED, names)

    table(LOGITS, names).assign(label=labels).to_csv("clean.csv", index=False)
    assert quick_eacp("calibrate", "clean.csv", "--out", "shell.json").exit_code == 0
    calibration = library.load_calibration("shell.json")
    sets = calibration.predict(turned if calibration.classes else turned.sort_index(axis=1), "splitcp")
    assert [set(map(str, sets.names(row))) for row in range(len(sets))] == by_name(WANTED, names)


@pytest.mark.parametrize(
    "heading",
    [
        "prob_{}",
        ".pred_{}",
        "prob.{}",
        "probability({})",
        "confidence({})",
        "P (class={})",
        "prediction_score_{}",
        'Scored Probabilities for Class "{}"',
        "species_{}_PREDICTION",
    ],
)
@pytest.mark.parametrize("names", [ANIMALS, [1, 2, 3, 4], [-1, 1, 5, 8]])
def test_columns_as_other_tools_name_them(predict, heading, names):
    headings = [heading.format(name) for name in names]
    clean = table(LOGITS, headings).assign(label=np.array(names)[LABELS])
    assert predict(table(NEW, headings).iloc[:, ::-1], clean) == by_name(WANTED, names)


@pytest.mark.parametrize("name", ["sharpness", "p_value", "prob_weight"])
@pytest.mark.parametrize("heading", ["{}", "p_{}", "prob_{}"])
@pytest.mark.parametrize("scale", [0.003, 1, 500])
def test_numbers_beside_probabilities_are_no_class(predict, name, heading, scale):
    clean, new = (table(values, [heading.format(each) for each in ANIMALS]) for values in (LOGITS, NEW))
    for place, frame in enumerate((clean, new)):
        frame.insert(2 * place, name, scale * np.random.default_rng(0).uniform(size=len(frame)))
    assert predict(new, clean.assign(label=NAMED)) == by_name(WANTED)


def test_numbers_beside_logits_are_refused_by_name(predict):
    clean = table(LOGITS, probabilities=False).assign(label=NAMED)
    more = clean.assign(sharpness=np.random.default_rng(0).uniform(size=len(clean)))
    assert "'sharpness' look unlike logits" in predict(more, more)
    assert "has no 'sharpness'" in predict(more, clean)


def test_a_class_called_time_that_only_late_rows_have(predict):
    names, rows = ["cat", "dog", "fox", "time"], np.argsort(LABELS)
    clean = table(LOGITS, names, probabilities=False).assign(label=np.array(names)[LABELS]).iloc[rows]
    assert predict(clean, clean) == by_name(split_sets(LOGITS, LABELS, LOGITS)[rows], names)


def test_other_names_are_refused(predict):
    said = predict(table(NEW, ["dog", "cat", "fox", "wolf"]), table(LOGITS).assign(label=NAMED))
    assert "has no 'wolf', and 'owl' cannot be found" in said


def test_a_trees_zeros_and_ones(predict):
    votes = np.eye(4)[np.where(np.arange(200) < 5, 3 - LABELS, LABELS)]
    frame = pd.DataFrame(votes, columns=ANIMALS).assign(label=NAMED)
    assert predict(frame, frame) == by_name(votes)


def test_lists_as_numpy_prints_them(predict):
    clean, new = (pd.DataFrame({"logits": [list(row) for row in values]}) for values in (LOGITS, NEW))
    assert predict(new, clean.assign(label=LABELS)) == by_name(WANTED, range(4))


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"probability": LOGITS[:, 0]}, "one column of scores, 'probability'"),
        ({"remark": "hello"}, "no columns of outputs"),
        ({"text": "hello"}, "holds texts and no outputs, so it needs a model"),
    ],
)
def test_a_table_without_files_is_not_said_to_hold_images(predict, columns, cause):
    frame = pd.DataFrame({"label": LABELS, **columns})
    assert cause in predict(frame, frame)


def test_an_npz_names_its_classes(predict):
    files = np.array([f"{row}.png" for row in range(200)], object)
    np.savez("clean.npz", logits=LOGITS, labels=NAMED, classes=ANIMALS, files=files)
    np.savez("new.npz", logits=NEW[:, ::-1], classes=ANIMALS[::-1])
    np.savez("pickled.npz", logits=LOGITS, labels=NAMED, classes=np.array(ANIMALS, object))
    assert predict("new.npz", "clean.npz") == by_name(WANTED)
    assert "'classes' holds Python objects" in predict("new.npz", "pickled.npz")


def test_indices_as_labels_of_reordered_columns_are_ambiguous(quick_eacp):
    table(LOGITS).assign(label=LABELS).to_csv("clean.csv", index=False)
    table(NEW).iloc[:, ::-1].assign(label=NEW_LABELS).to_csv("new.csv", index=False)
    done = quick_eacp("run", "--calibration", "clean.csv", "--shift", "new.csv", "--dry-run")
    assert done.exit_code == 2
    assert "unclear which its labels count" in " ".join(done.output.split())


@pytest.mark.parametrize(
    ("listed", "refused"),
    [
        ("dog cat fox owl", True),
        ("dog cat vixen bird", True),
        ("cat dog vixen bird", False),
        ("Cat Dog Fox Owl", False),
    ],
)
def test_a_model_file_must_list_the_classes_in_the_calibrations_order(predict, listed, refused):
    from safetensors.torch import save_file

    from eacp.models.sources.demo import build

    save_file(build("narrow", 4).state_dict(), "net.safetensors")
    Path("model.yaml").write_text(
        json.dumps({"architecture": "demo:narrow", "checkpoint": "net.safetensors", "classes": listed.split()})
    )
    library.calibrate(LOGITS, NAMED, classes=ANIMALS).save("saved.json")
    np.savez("new.npz", logits=NEW)
    found = predict("new.npz", "saved.json", "--model", "model.yaml")
    assert "in another order" in found if refused else found == by_name(WANTED, listed.split())


def test_a_misspelt_label_beside_ids_is_named(predict):
    ids = [f"r{row}" for row in range(len(LOGITS))]
    clean = table(LOGITS, probabilities=False).assign(id=ids, label=[*NAMED[:5], "dgo", *NAMED[6:]])
    assert "label 'dgo' is no class of the model (row 7)" in predict(table(NEW, probabilities=False), clean)


def test_text_files_spell_the_sets_as_the_json_and_csv_modules_do(quick_eacp):
    logits = np.tile(NEW, (1 + 1100 // len(NEW), 1))  # more than are written at once
    logits[::7, 0], logits[::11, 1] = 60, 12
    ids = [f'row "{row}", é' for row in range(len(logits))]
    np.savez("new.npz", logits=logits, classes=ANIMALS, ids=ids)
    np.savez("clean.npz", logits=LOGITS, classes=ANIMALS, labels=LABELS)
    for out in ("o.parquet", "o.jsonl", "o.csv"):
        flags = ["--calibration", "clean.npz", "--method", "topk", "--out", out]
        assert quick_eacp("predict", "new.npz", *flags).exit_code == 0
    rows = pq.read_table("o.parquet").to_pylist()
    rows = [row | {"probabilities": [float(f"{each:.6g}") for each in row["probabilities"]]} for row in rows]
    expected = io.StringIO()
    csv.writer(expected).writerows([[*rows[0]], *([row["id"], *map(json.dumps, [*row.values()][1:])] for row in rows)])

    assert Path("o.jsonl").read_text() == "".join(json.dumps(row) + "\n" for row in rows)
    assert Path("o.csv").read_bytes() == expected.getvalue().encode()

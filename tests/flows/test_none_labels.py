"""`--none-label`, on saved outputs in which half of the rows belong to no class."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eacp

NAMES = ["ant", "bee", "cat"]
NONE = ("--none-label", "other")


def draw(n, seed):
    rng = np.random.default_rng(seed)
    labels = rng.choice([*NAMES, "other"], n, p=[1 / 6] * 3 + [1 / 2])
    logits = rng.normal(size=(n, 3)) + 3 * (labels[:, None] == np.array(NAMES))
    return pd.DataFrame(logits, columns=NAMES).assign(label=labels)


CLEAN, NEW = draw(300, 0), draw(400, 1)
IN_SCOPE = CLEAN[CLEAN.label != "other"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("flows.sets.auditing._log", lambda *_: None)
    CLEAN.to_csv("clean.csv", index=False)
    IN_SCOPE.to_csv("in-scope.csv", index=False)
    NEW[["cat", "ant", "bee", "label"]].to_csv("new.csv", index=False)


@pytest.fixture
def said(quick_eacp):
    def run(*words, status=0):
        done = quick_eacp(*words)
        assert done.exit_code == status, done.output
        return " ".join(done.output.split())

    return run


def in_python(rule, **options):
    calibration = eacp.calibrate(IN_SCOPE[NAMES], IN_SCOPE.label, none_labels=["other"])
    return calibration.predict(NEW[NAMES], rule, **options)


def fill(spelling="other"):
    sheet = pd.read_csv("sheet.csv")
    labels = NEW.label[sheet.id]
    sheet.assign(label=labels.replace("other", spelling).to_numpy()).to_csv("sheet.csv", index=False)
    return labels.to_dict()


def test_the_errors_name_the_option_and_the_class(said):
    assert "--none-label" in said("calibrate", "clean.csv", "--out", "c.json", status=2)
    assert "also the class 'bee'" in said("calibrate", "clean.csv", "--out", "c.json", "--none-label", "Bee", status=2)


@pytest.mark.parametrize("out", ["sets.csv", "sets.parquet", "sets.jsonl"])
def test_a_file_of_sets_ends_in_p_values(said, out):
    told = said("predict", "new.csv", "--calibration", "clean.csv", "--out", out, *NONE)
    assert f"Left out {300 - len(IN_SCOPE)} of the 300 calibration rows" in told
    read = {"csv": pd.read_csv, "parquet": pd.read_parquet, "jsonl": lambda path: pd.read_json(path, lines=True)}
    table = read[out.partition(".")[2]](out)
    before, now = (np.exp(each[NAMES]).max(axis=1) / np.exp(each[NAMES]).sum(axis=1) for each in (IN_SCOPE, NEW))
    assert list(table) == ["id", "size", "classes", "probabilities", "indices", "p_value"]
    assert table.p_value.tolist() == pytest.approx([(1 + (before <= top).sum()) / (len(before) + 1) for top in now])


@pytest.mark.parametrize(("columns", "none"), [("prob_{}", "0"), ("prob_{}", "-1"), ("Class_{}", "other")])
def test_numbered_columns_are_still_named_by_the_other_labels(said, columns, none):
    headings = {name: columns.format(number) for number, name in enumerate(NAMES, 1)}
    spellings = {name: heading.removeprefix("prob_") for name, heading in headings.items()} | {"other": none}
    shares = np.exp(CLEAN[NAMES]).div(np.exp(CLEAN[NAMES]).sum(axis=1), axis=0)
    shares.rename(columns=headings).assign(label=CLEAN.label.map(spellings)).to_csv("numbered.csv", index=False)
    said("calibrate", "numbered.csv", "--out", "c.json", "--none-label", none)
    expected = eacp.calibrate(IN_SCOPE[NAMES], IN_SCOPE.label).threshold
    assert eacp.load_calibration("c.json").threshold == pytest.approx(expected)


@pytest.mark.parametrize("spelling", ["other", "None of these"])
def test_a_saved_calibration_carries_them_through_an_audit_to_certified_sets(said, spelling):
    said("calibrate", "clean.csv", "--out", "c.json", *NONE)
    said("predict", "new.csv", "--calibration", "c.json", "--out", "sets.csv")
    assert "the label is 'other'" in said("audit", "sets.csv", "--sample", 80, "--out", "sheet.csv")
    known = fill(spelling)
    assert str(in_python("auto").audit(known)) in said("audit", "sets.csv", "--known", "sheet.csv")

    flags = ("--known", "sheet.csv", "--confidence", 0.8, "--out", "certified.csv")
    assert "other rows that belong to a class" in said("predict", "new.csv", "--calibration", "c.json", *flags)
    written = [sorted(json.loads(cell)) for cell in pd.read_csv("certified.csv").indices]
    assert written == list(in_python("certified", known=known, confidence=0.8))
    assert {len(written[row]) for row, label in known.items() if label == "other"} == {0}


def test_an_audit_takes_one_that_the_sets_were_made_without(said):
    said("predict", "new.csv", "--calibration", "in-scope.csv", "--out", "sets.csv")
    assert "--none-label=other" in said("audit", "sets.csv", "--sample", 30, "--out", "sheet.csv", *NONE)
    audit = in_python("auto").audit(fill())
    assert "name it with --none-label" in said("audit", "sets.csv", "--known", "sheet.csv")
    told = said("audit", "sets.csv", "--known", "sheet.csv", *NONE)
    assert str(audit) in told
    assert f"--sample {30 + audit.more_labels} --out sheet.csv --none-label=other" in told


@pytest.mark.slow
@pytest.mark.usefixtures("shared_prefect")
def test_an_experiment_measures_coverage_over_the_rest(said, used_home, home):
    shutil.copytree(used_home, home, dirs_exist_ok=True)
    Path("e.yaml").write_text(
        "calibration: clean.csv\nshifts: new.csv\nnone_labels: other\nrepeats: 2\ndraws: 2\n"
        "methods: [auto, oracle, saocp, certified]"
    )
    said("run", "e.yaml", "--json", "r.json")
    found = {row["method"]: row["coverage"] for row in json.loads(Path("r.json").read_text())}
    assert found["auto"] == in_python("auto").coverage(NEW.label)
    assert found["oracle"] == in_python("oracle", labels=NEW.label).coverage(NEW.label)
    assert min(found.values()) > 0.7

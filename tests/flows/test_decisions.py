"""Thresholds by class or group, no empty sets, and accept or review, in `eacp predict` and `eacp calibrate`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import eacp
from named import draw

pytestmark = pytest.mark.filterwarnings("ignore::eacp.EacpWarning")

NAMES = ["=1+1", "a;@b, c", "-1", "owl"]
ROOT = Path(__file__).parents[2]
(LOGITS, LABELS), (NEW, TRUTH), (LATER, _) = draw(0, 400, lift=3.5), draw(1, 400, lift=2), draw(2, 400, lift=2)
# The last site has too few rows for a threshold, and one has no name.
SITES = np.random.default_rng(0).choice([1.5, 2, np.nan, 7], 400, p=[0.4, 0.3, 0.29, 0.01])
CALIBRATION = eacp.calibrate(LOGITS, LABELS, classes=NAMES, groups=SITES)
KNOWN = {row: NAMES[TRUTH[row]] for row in CALIBRATION.predict(NEW).sample(150)}
GROUPS = {"groups": SITES[::-1]}
BY_SITE = "--by-group --group-column site"


def save(path, logits, **columns):
    np.savez(path, logits=logits, classes=NAMES, **columns)


def write_sheet(known):
    pd.DataFrame({"id": list(known), "label": list(known.values())}).to_csv("sheet.csv", index=False)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("flows.sets.auditing._log", lambda *_: None)
    save("clean.npz", LOGITS, label=np.array(NAMES)[LABELS])
    save("sited.npz", LOGITS, label=np.array(NAMES)[LABELS], site=SITES)
    for name, logits in (("new", NEW), ("later", LATER)):
        save(f"{name}.npz", logits, site=SITES[::-1])
    write_sheet(KNOWN)


@pytest.fixture
def run(quick_eacp):
    def checked(command, status=0):
        done = quick_eacp(*command.split())
        assert done.exit_code == status, done.output
        return " ".join(done.output.split())

    return checked


def read(path="sets.jsonl"):
    if path.endswith(".csv"):
        return pd.read_csv(path, dtype={"prediction": str})
    return pd.read_parquet(path) if path.endswith(".parquet") else pd.read_json(path, lines=True, dtype=False)


def members():
    return [*map(sorted, read()["indices"])]


@pytest.mark.parametrize(
    ("rule", "flags", "options", "said"),
    [
        ("splitcp", "--by-class", {"by_class": True}, "their own: 4 of 4. That promises their coverage only without"),
        ("splitcp", BY_SITE, GROUPS, "1 of 4 groups have too few labels for a threshold of their own (7)"),
        ("splitcp", "--non-empty", {"non_empty": True}, "of 4 classes."),
        ("auto", "--by-class", {"by_class": True}, "no class has a guarantee"),
        ("certified", "--by-class", {"by_class": True}, "at least 0.9 in each class,"),
        (
            "certified",
            f"{BY_SITE} --non-empty",
            GROUPS | {"non_empty": True},
            "Groups with a threshold of their own: 3",
        ),
    ],
)
def test_the_sets_are_those_of_python(run, rule, flags, options, said):
    known = KNOWN if rule == "certified" else None
    wanted = list(CALIBRATION.predict(NEW, rule, known=known, **options))
    assert wanted != list(CALIBRATION.predict(NEW, rule, known=known))
    source = "clean.npz --known sheet.csv" if known else "sited.npz"
    assert said in run(f"predict new.npz --calibration {source} --method {rule} {flags} --out sets.jsonl")
    assert members() == wanted
    assert "accepted" not in read()


def test_a_saved_calibration_keeps_its_groups_and_says_how_to_use_them(run):
    said = run(f"calibrate sited.npz --method splitcp {BY_SITE} --out saved.json")
    assert "too few labels for a threshold of their own (7)" in said
    run(f"predict new.npz {said.partition('Use it with: ')[2]} --out sets.jsonl")
    assert members() == list(CALIBRATION.predict(NEW, "splitcp", **GROUPS))
    assert members() == list(eacp.load_calibration("saved.json").predict(NEW, "splitcp", **GROUPS))


@pytest.mark.parametrize(
    ("flags", "options", "promise"),
    [
        ("--by-class", {"by_class": True}, "each class,"),
        (BY_SITE, GROUPS, "each group that has a threshold of its own"),
    ],
)
def test_a_certified_calibration_serves_later_rows_as_in_python(run, flags, options, promise):
    said = run(f"calibrate clean.npz --certify new.npz --known sheet.csv {flags} --max-error 0.2 --out saved.json")
    assert f"later rows is at least 0.9 in {promise}" in said
    assert "taken on trust" in run(f"predict later.npz {said.partition('Use it with: ')[2]} --out sets.jsonl")
    certified = CALIBRATION.certify(NEW, KNOWN, **GROUPS)
    assert members() == list(certified.predict(LATER, "certified", **options))
    assert list(read()["accepted"]) == list(certified.triage(LATER, 0.2).accepted)


def test_many_empty_sets_are_pointed_out(run):
    share = CALIBRATION.predict(NEW, "splitcp").empty_share
    command = "predict new.npz --calibration clean.npz --method splitcp --out sets.csv"
    assert f"{share:.0%} of the sets are empty, and cover nothing. --non-empty gives" in run(command)
    assert "empty" not in run(f"{command} --non-empty")
    assert "--non-empty" not in run(command.replace("new.npz", "sited.npz"))


@pytest.mark.parametrize("out", ["sets.csv", "sets.parquet", "sets.jsonl"])
@pytest.mark.parametrize("known", [None, KNOWN])
def test_the_decisions_are_those_of_python_and_the_file_can_be_audited(run, out, known):
    # Without labels, only rows that show no shift are accepted.
    (new, truth), error = ((NEW, TRUTH), 0.25) if known else (draw(3, 400, lift=3.5), 0.03)
    save("new.npz", new)
    wanted = CALIBRATION.triage(new, error, 0.8, known=known)
    assert 0 < wanted.accepted_share < 1
    assert wanted.accepted_share != CALIBRATION.triage(new, error, known=known).accepted_share
    flags = f"--max-error {error} --error-confidence 0.8" + " --known sheet.csv" * bool(known)
    said = run(f"predict new.npz --calibration clean.npz {flags} --out {out}")
    assert str(wanted) in said
    assert ("only if nothing has shifted" in said) == ("--known for a guarantee" in said) == (not known)
    assert said.count("would cover an estimated") <= 1

    table = read(out)
    assert list(table) == ["id", "size", "classes", "probabilities", "indices", "p_value", "accepted", "prediction"]
    assert list(table["accepted"]) == list(wanted.accepted)
    inert = {"=1+1": "'=1+1", "a;@b, c": "a;'@b, c"} if out == "sets.csv" else {}
    assert list(table["prediction"]) == [inert.get(name, name) for name in wanted.prediction]

    run(f"audit {out} --sample 40 --out check.csv")
    rows = pd.read_csv("check.csv")["id"]
    write_sheet(labels := {row: NAMES[truth[row]] for row in rows})
    assert str(wanted.sets.audit(labels)) in run(f"audit {out} --known sheet.csv")


def test_a_row_of_no_class_is_accepted_with_its_none_label(run):
    write_sheet(KNOWN | {min(KNOWN): "junk"})
    run("predict new.npz --calibration clean.npz --none-label junk --known sheet.csv --max-error 0.2 --out sets.jsonl")
    assert list(read().loc[min(KNOWN), ["size", "accepted", "prediction"]]) == [0, True, "junk"]


def test_if_nothing_is_accepted_the_flags_that_would_help_are_named(run):
    said = run("predict new.npz --calibration clean.npz --known sheet.csv --max-error 0.001 --out sets.jsonl")
    assert "250 need review (100%)" in said
    assert "a higher --max-error" in said
    assert "max_error" not in said


@pytest.fixture
def photos(tmp_path, model_name, make_photos):
    Path("net.yaml").write_text(json.dumps({"architecture": model_name}))
    make_photos(tmp_path / "photos", 40, seed=1, labelled=False)
    files = [f"{row:03}.png" for row in range(40)]
    pd.DataFrame({"file": files, "site": [1.5, 2] * 20})[::-1].to_csv("photos/labels.csv", index=False)
    logits, labels = draw(3, 400, n_classes=10)
    np.savez("ten.npz", logits=logits, labels=labels)
    eacp.calibrate(logits, labels).save("plain.json")
    return "photos --model net.yaml --precision fp32 --allow-chance"


def test_images_keep_their_groups_and_decisions_through_the_cache(run, photos, probabilities_of, home):
    """The cache holds them in another order. One site's calibration rows are all right, and the other's all wrong."""
    probabilities = probabilities_of(Path("photos"))
    logits = np.log(np.tile(probabilities, (10, 1)))
    sites = np.tile([1.5, 2], 200)
    labels = np.where(sites == 2, logits.argmin(axis=1), logits.argmax(axis=1))
    np.savez("ten.npz", logits=logits * 0.99, labels=labels, site=sites)
    run(f"predict {photos} --calibration ten.npz --out sets.jsonl")
    cached = set(home.glob("cache/outputs/*"))

    run(f"predict {photos} --calibration ten.npz --method splitcp {BY_SITE} --max-error 0.9 --out sets.jsonl")
    true = softmax(logits * 0.99, axis=1)[np.arange(400), labels]
    least = [np.sort(true[sites == site])[19] for site in sites[:40]]
    assert members() == [list(np.flatnonzero(row >= each)) for row, each in zip(probabilities, least, strict=True)]
    assert list(read()["prediction"]) == [*map(str, probabilities.argmax(axis=1))]
    assert set(home.glob("cache/outputs/*")) == cached


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("ten.npz --method ecp2 --by-class", "ecp2 has no threshold for each class"),
        (f"ten.npz {BY_SITE}", "auto has no threshold for each group"),
        (f"ten.npz --method splitcp --by-class {BY_SITE}", "not both"),
        ("ten.npz --method splitcp --by-group", "Name their column with --group-column"),
        (f"ten.npz --method splitcp {BY_SITE}", "ten.npz has no column 'site'"),
        (f"plain.json --method splitcp {BY_SITE}", "Run 'eacp calibrate' again with --group-column"),
        ("ten.npz --group-column city", "labels.csv has no column 'city' of groups; it has 'file', 'site'"),
        ("ten.npz --max-error 10", "--max-error is 10. Use a value between 0 and 1"),
        ("ten.npz --error-confidence 0.8", "is the confidence of --max-error"),
        ("ten.npz --max-error 0.1 --confidence 0.8", "give --error-confidence"),
    ],
)
def test_what_cannot_be_done_is_refused_before_the_network_runs(run, photos, home, flags, message):
    assert message in run(f"predict {photos} --out sets.csv --calibration {flags}", 2)
    assert not [*home.glob("cache/outputs/*")]


def test_a_calibration_without_the_groups_or_classes_that_are_asked_for_is_refused(run):
    assert "no column 'site'" in run("calibrate clean.npz --group-column site --out saved.json", 2)
    run("calibrate clean.npz --certify new.npz --known sheet.csv --out saved.json")
    assert "'eacp calibrate --certify' again" in run(
        f"predict later.npz --calibration saved.json {BY_SITE} --out s.csv", 2
    )
    assert "--group-column" in run(
        "predict later.npz --calibration saved.json --known sheet.csv --by-group --out s.csv", 2
    )
    shutil.copy(ROOT / "tests/released/format-1/calibration.json", "old.json")
    assert "older eacp" in run("calibrate old.json --method splitcp --by-class --out saved.json", 2)

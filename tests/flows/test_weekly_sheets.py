"""New rows come every week under the same names and ids. A sheet stays with the rows that it was drawn from."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eacp

NAMES, ROWS = np.array(["cat", "dog", "fox"]), 400
RELEASED = Path(__file__).parents[1] / "released"
PREDICT = "predict new.csv --calibration clean.csv"


def save(week, file="new.csv", lift=1.5):
    """Returns the logits and the true classes."""
    rng = np.random.default_rng(week)
    truth = rng.integers(3, size=ROWS)
    logits = rng.normal(size=(ROWS, 3)) + lift * np.eye(3)[truth]
    table = pd.DataFrame(logits, columns=[f"logit_{name}" for name in NAMES])
    (table.assign(label=NAMES[truth]) if file == "clean.csv" else table).to_csv(file, index_label="id")
    return logits, truth


def fill(truth, file="to-label.csv"):
    sheet = pd.read_csv(file)
    sheet["label"] = NAMES[truth[sheet["id"]]]
    sheet.to_csv(file, index=False)
    return sheet


def hits(file, truth):
    return np.array([label in json.loads(each) for label, each in zip(truth, pd.read_csv(file).indices, strict=True)])


def files():
    return {path: path.read_bytes() for path in Path().glob("*.*")}


@pytest.fixture
def run(quick_eacp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("flows.sets.auditing._log", lambda *_: None)
    save(0, "clean.csv")

    def checked(command, *statuses):
        done = quick_eacp(*command.split())
        assert done.exit_code in (statuses or [0]), done.output
        return " ".join(done.output.split())

    return checked


@pytest.fixture
def week(run):
    def follow(number, out="sets.csv"):
        """What eacp prints. Returns the true classes."""
        _, truth = save(number)
        draw = re.search("eacp (audit .*)", run(f"{PREDICT} --out {out}"))[1]
        run(draw)
        fill(truth, draw.split()[-1])
        return truth

    return follow


@pytest.mark.parametrize("columns", [["id", "label", "drawn_from"], ["id", "label"]])
def test_last_weeks_sheet_is_refused_at_every_door_and_the_remedy_works(run, week, columns):
    week(1)
    pd.read_csv("to-label.csv")[columns].to_csv("to-label.csv", index=False)
    assert "warning" not in run(f"{PREDICT} --known to-label.csv --out certified.csv")
    save(2)
    run(f"{PREDICT} --out sets.csv")
    before = files()
    for command in (
        f"{PREDICT} --known to-label.csv --out certified.csv",
        "calibrate clean.csv --certify new.csv --known to-label.csv --out c.json",
        "audit sets.csv --known to-label.csv",
        "audit sets.csv --sample 50 --known to-label.csv --out more.csv",
        "audit sets.csv --sample 50 --out to-label.csv",
    ):
        said = run(command, 2)
        assert "drawn from other rows" in said
    assert files() == before
    run(re.search("eacp (audit .*)", said)[1])
    assert set(pd.read_csv("to-label-2.csv")["id"]) != set(pd.read_csv("to-label.csv")["id"])


@pytest.mark.parametrize("out", ["sets.csv", "sets.parquet", "sets.jsonl"])
def test_a_sheet_is_not_stranded_and_only_audited_sets_pile_up(run, week, out):
    week(1, out)
    verdict = re.search("Measured.*?interval.*?[)]", run(f"audit {out} --known to-label.csv"))[0]
    week(2, out)
    assert "warning" not in run(f"audit {out} --known to-label-2.csv")
    for number in (3, 4, 5):
        save(number)
        run(f"{PREDICT} --out {out}")
    assert len(list(Path().glob(f"sets*{Path(out).suffix}"))) == 3
    kept = re.search(r"own sets are in (\S+)\.", run(f"audit {out} --known to-label.csv", 2))[1]
    assert verdict in run(f"audit {kept} --known to-label.csv")


def test_the_same_rows_keep_their_sheet(run, week):
    week(1)
    table = pd.read_csv("new.csv", index_col="id")
    table.astype(np.float32).assign(note="x").to_parquet("again.parquet")
    save(9, "clean.csv")
    said = run("predict again.parquet --calibration clean.csv --method splitcp --alpha 0.2 --out sets.csv")
    assert ("--out to-label.csv" in said, "earlier sets" in said) == (True, False)
    assert "warning" not in run("audit sets.csv --known to-label.csv")
    assert "Guarantee" in run("predict again.parquet --calibration clean.csv --known to-label.csv --out certified.csv")


def test_rows_that_differ_only_slightly_or_in_their_ids_are_others(run, week):
    week(1)
    table = pd.read_csv("new.csv", index_col="id")
    for other in (table * 1.0001, table.set_axis(np.roll(table.index, 1))):
        other.to_csv("new.csv", index_label="id")
        assert "other rows" in run(f"{PREDICT} --known to-label.csv --out certified.csv", 2)


def test_a_sheet_of_ones_own_opens_but_is_not_vouched_for_or_replaced(run):
    _, truth = save(1)
    run(f"{PREDICT} --out sets.csv")
    for rows in (np.arange(0, ROWS, 8), np.arange(ROWS)):
        pd.DataFrame({"id": rows, "label": NAMES[truth[rows]]}).to_csv("mine.csv", index=False)
        assert "only if its labels are of these very rows" in run("audit sets.csv --known mine.csv")
        before = files()
        run("audit sets.csv --sample 50 --out mine.csv", 2)
        assert files() == before


def test_a_released_sheet_goes_on_with_its_sets(run):
    """Of its 30 rows, drawn with seed 3, 20 have a label."""
    shutil.copytree(RELEASED / "sheet-1", ".", dirs_exist_ok=True)
    released = pd.read_csv("to-label.csv")
    said = run(f"{PREDICT} --known to-label.csv --out certified.csv")
    assert ("the 20 labelled rows" in said, "Nothing shows whether" in said, "no label for" in said) == (1, 1, 0)
    kept = re.search(r"now in (\S+),", run(f"{PREDICT} --out sets.csv"))[1]
    run("audit sets.csv --sample 40 --out to-label.csv", 2)
    assert "keeps the 20 labels" in run(f"audit {kept} --sample 40 --out to-label.csv")
    assert pd.read_csv("to-label.csv")[["id", "label"]][:30].equals(released)
    assert "on 20 labels" in run(f"audit {kept} --known to-label.csv")


def test_a_stored_sheet_and_log_still_find_their_rows(run):
    shutil.copytree(RELEASED / "sheet-1", ".", dirs_exist_ok=True)
    shutil.copytree(RELEASED / "sheet-2", ".", dirs_exist_ok=True)
    assert "warning" not in run(f"{PREDICT} --known to-label.csv --out certified.csv")
    pd.read_csv("to-label.csv")[["id", "label"]].to_csv("to-label.csv", index=False)
    save(1)
    assert "other rows" in run(f"{PREDICT} --known to-label.csv --out certified.csv", 2)


def test_sets_with_a_persons_column_and_a_certified_calibration_stay(run, week):
    week(1)
    certify = "calibrate clean.csv --certify new.csv --out c.json --known"
    for command in ("calibrate clean.csv --out c.json", f"{certify} to-label.csv", f"{certify} to-label.csv"):
        run(command)
    week(2)
    pd.read_csv("sets.csv").assign(label="cat").to_csv("sets.csv", index=False)
    before = files()
    for command in ("calibrate clean.csv --out c.json", f"{certify} to-label-2.csv", f"{PREDICT} --out sets.csv"):
        assert "would be lost" in run(command, 2)
    assert files() == before


@pytest.mark.parametrize("fate", ["blank", "deleted", "deleted, with the column", "unsure"])
def test_hard_rows_without_a_label_count_as_in_python(run, fate):
    calibration = eacp.calibrate(*save(0, "clean.csv"))
    logits, truth = save(1)
    run(f"{PREDICT} --out sets.csv")
    run("audit sets.csv --sample 150 --out to-label.csv")
    sheet = fill(truth)
    is_hard = sheet.index.isin(np.argsort(logits[sheet["id"], truth[sheet["id"]]][:-1])[:8])
    known = {row: None if hard else truth[row] for row, hard in zip(sheet["id"], is_hard, strict=True)}
    sheet.loc[is_hard, "label"] = "unsure" if fate == "unsure" else ""
    sheet = sheet[~is_hard] if "deleted" in fate else sheet
    sheet.drop(columns=["drawn_from"] * ("column" in fate)).to_csv("to-label.csv", index=False)

    run(f"{PREDICT} --known to-label.csv --max-error 0.2 --out certified.csv")
    run("calibrate clean.csv --certify new.csv --known to-label.csv --out c.json")
    with pytest.warns(eacp.EacpWarning, match="No label for row"):
        sets, audit, triage = (
            calibration.predict(logits, known=known),
            calibration.predict(logits).audit(known),
            calibration.triage(logits, max_error=0.2, known=known),
        )
    written = pd.read_csv("certified.csv")
    assert [sorted(json.loads(each)) for each in written["indices"]] == list(sets)
    assert written["accepted"].tolist() == triage.accepted.tolist()
    assert json.loads(Path("c.json").read_text())["certificate"]["skipped"] == sorted(
        row for row, label in known.items() if label is None
    )
    assert str(audit) in run("audit sets.csv --known to-label.csv")
    run("audit sets.csv --sample 1 --out to-label.csv")
    assert pd.read_csv("to-label.csv")["id"].tolist() == list(known)


def test_the_guarantee_holds_though_the_hardest_rows_are_deleted(run):
    coverages = []
    for number in range(1, 13):
        logits, truth = save(number, lift=0.8)
        run(f"{PREDICT} --out sets.csv")
        run(f"audit sets.csv --sample 60 --out {number}.csv")
        sheet, margin = fill(truth, f"{number}.csv"), logits[np.arange(ROWS), truth] - logits.max(axis=1)
        sheet[margin[sheet["id"]] > np.quantile(margin, 0.15)].to_csv(f"{number}.csv", index=False)
        run(f"{PREDICT} --known {number}.csv --out certified.csv")
        coverages.append(np.delete(hits("certified.csv", truth), sheet["id"]).mean())
    assert np.mean(coverages) >= 0.9


def test_a_second_sheet_neither_draws_nor_skips_the_first_ones_rows(run, week):
    truth = week(1)
    (first := pd.read_csv("to-label.csv")).drop([3, 7]).to_csv("to-label.csv", index=False)
    run(f"{PREDICT} --known to-label.csv --out certified.csv")
    run("audit certified.csv --sample 50 --out second.csv")
    assert not {*fill(truth, "second.csv")["id"]} & {*first["id"]}
    assert "warning" not in run("audit certified.csv --known second.csv")
    assert "warning" not in run(f"{PREDICT} --known second.csv --out again.csv")


def test_labels_that_count_from_1_are_refused(run, week):
    truth = week(1)
    sheet = pd.read_csv("to-label.csv")
    sheet.assign(label=truth[sheet["id"]] + 1).to_csv("to-label.csv", index=False)
    assert "count from 1" in run("audit sets.csv --known to-label.csv", 2)
    assert "count from 1" in run(f"{PREDICT} --known to-label.csv --out certified.csv", 2)


@pytest.mark.parametrize("out", ["sets.csv", "sets.parquet", "sets.jsonl"])
def test_the_models_own_predictions_audit_nothing(run, week, out):
    week(1, out)
    fill(save(1)[0].argmax(axis=1))
    assert "its own predictions" in run(f"audit {out} --known to-label.csv", 2)

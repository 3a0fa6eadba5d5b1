"""`eacp audit` and `--known`, on saved outputs of a model that is sure of itself and often wrong."""

import csv
import json
import re
import shutil
import zipfile
from pathlib import Path
from unittest.mock import patch
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
import pytest

import eacp
from flows.sets.auditing import _log as log_to_mlflow

NAMES = ["1+1", 'say "cat", twice', "naïve", "-1", "none", "never seen"]
ROWS = 400
RELEASED = Path(__file__).parent.parent / "released"


def save(path, logits, labels=None, ids=None):
    frame = pd.DataFrame(logits, columns=[f"logit {name}" for name in NAMES])
    frame.insert(0, "id", ids or [f"case-{row}" for row in range(len(frame))])
    (frame if labels is None else frame.assign(label=[NAMES[label] for label in labels])).to_csv(path, index=False)


class World:
    def __init__(self):
        rng = np.random.default_rng(0)
        labels, self.truth = rng.integers(5, size=(2, ROWS))
        clean, self.same, self.new = (
            rng.normal(size=(ROWS, 6)) + 2.5 * np.eye(6)[shown] - 9 * np.eye(6)[5]
            for shown in (labels, self.truth, np.array([1, 0, 3, 2, 4])[self.truth])
        )
        self.calibration = eacp.calibrate(clean, labels)
        save("clean.csv", clean, labels)
        save("same.csv", self.same)
        save("new.csv", self.new)

    def known(self, rows):
        return {row: self.truth[row] for row in rows}

    def fill(self, path="sheet.csv"):
        """Returns the sheet's rows."""
        sheet = read(path)
        rows = [int(line.get("row") or line["id"].removeprefix("case-")) for line in sheet]
        write(path, [line | {"label": NAMES[self.truth[row]]} for line, row in zip(sheet, rows, strict=True)])
        return rows


def read(path="sheet.csv"):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def write(path, lines, encoding="utf-8", **dialect):
    with Path(path).open("w", encoding=encoding, newline="") as file:
        writer = csv.DictWriter(file, lines[0], **dialect)
        writer.writeheader()
        writer.writerows(lines)


@pytest.fixture(autouse=True)
def world(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return World()


@pytest.fixture
def unlogged(monkeypatch):
    monkeypatch.setattr("flows.sets.auditing._log", lambda *_: None)


@pytest.fixture
def run(quick_eacp, unlogged):
    def checked(command, status=0):
        done = quick_eacp(*command.split())
        assert done.exit_code == status, done.output
        return " ".join(done.output.split())

    return checked


@pytest.fixture
def drawn(run, world):
    def draw(data="new.csv", out="sets.csv", count=50, flags=""):
        run(f"predict {data} --calibration clean.csv --method splitcp --out {out}")
        run(f"audit {out} --sample {count} --out sheet.csv {flags}")
        return world.fill()

    return draw


def members(path):
    return [sorted(json.loads(line["indices"])) for line in read(path)]


@pytest.mark.parametrize("out", ["sets.csv", "sets.parquet", "sets.jsonl"])
def test_the_rows_and_the_verdict_are_those_of_python(run, drawn, world, out):
    sets = world.calibration.predict(world.new, "splitcp")
    assert drawn(out=out, flags="--seed 42") == (rows := sets.sample(50, seed=42))
    assert list(read()[0]) == ["id", "label", "drawn_from"]
    said = run(f"audit {out} --known sheet.csv", 1)
    assert str(sets.audit(world.known(rows))) in said
    assert f"coverage is {np.mean([world.truth[row] in sets[row] for row in rows]):.2f}" in said
    assert "warning" not in said


def test_only_failing_sets_exit_with_1(run, drawn):
    drawn("same.csv")
    assert "The sets hold" in run("audit sets.csv --known sheet.csv --level 0.6")
    advice = re.search(r"Undecided.* eacp (audit .*)", run("audit sets.csv --known sheet.csv"))[1]
    assert "keeps the 50 labels" in run(advice)


@pytest.mark.slow
def test_the_verdict_is_logged(quick_eacp, world, mlflow_runs):
    quick_eacp("predict", "new.csv", "--calibration=clean.csv", "--method=splitcp", "--out=sets.csv")
    quick_eacp("audit", "sets.csv", "--sample=50", "--out=sheet.csv")
    rows, sets = world.fill(), members("sets.csv")
    assert quick_eacp("audit", "sets.csv", "--known=sheet.csv").exit_code == 1
    (logged,) = mlflow_runs("eacp audit")
    assert (logged.info.status, logged.data.tags["verdict"], logged.data.params["level"]) == (
        "FINISHED",
        "fails",
        "0.85",
    )
    assert logged.data.metrics["coverage"] == np.mean([world.truth[row] in sets[row] for row in rows])


@pytest.mark.slow
@pytest.mark.parametrize("step", ["get_experiment_by_name", "set_terminated"])
def test_an_outage_changes_no_status_and_loses_no_verdict(quick_eacp, drawn, monkeypatch, mlflow_runs, home, step):
    drawn()
    monkeypatch.setattr("flows.sets.auditing._log", log_to_mlflow)
    audit = ["audit", "sets.csv", "--known=sheet.csv"]
    with patch(f"mlflow.MlflowClient.{step}", side_effect=ConnectionError("down")):
        missed = [quick_eacp(*audit, f"--level={level}") for level in (0.01, 0.85)]
    assert [(each.exit_code, "verdict is kept" in each.stderr) for each in missed] == [(0, True), (1, True)]
    assert quick_eacp(*audit, "--level=0.9").exit_code == 1
    logged = sorted(mlflow_runs("eacp audit"), key=lambda run: run.info.start_time)
    assert [run.data.params["level"] for run in logged] == ["0.01", "0.85", "0.9"]
    assert {(run.info.status, run.data.metrics["n_labels"]) for run in logged} == {("FINISHED", 50)}
    assert not list(home.glob("unlogged/*/*"))


def save_as_ods(path, rows):
    def cell(value):
        if isinstance(value, int):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        return f'<table:table-cell office:value-type="string"><text:p>{escape(value)}</text:p></table:table-cell>'

    urn = "urn:oasis:names:tc:opendocument:xmlns"
    spaces = " ".join(f'xmlns:{name}="{urn}:{name}:1.0"' for name in ("office", "table", "text"))
    table = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    # LibreOffice ends a styled sheet with its million empty rows.
    table += (
        '<table:table-row table:number-rows-repeated="1048000">'
        '<table:table-cell table:number-columns-repeated="1024"/></table:table-row>'
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", f'<manifest:manifest xmlns:manifest="{urn}:manifest:1.0"/>')
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="Sheet1">{table}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )


@pytest.mark.parametrize("book", ["sheet.xlsx", "sheet.ods"])
def test_a_workbook_gives_what_its_csv_gives(run, drawn, world, book):
    """With numbers in the place of text, as a spreadsheet stores them."""
    save("new.csv", world.new, ids=[str(row) for row in range(ROWS)])
    drawn()
    rows = [["id", "label"]]
    rows += [[int(line["id"]), -1 if line["label"] == "-1" else line["label"]] for line in read()]
    if book.endswith(".ods"):
        save_as_ods(book, rows)
    else:
        pd.DataFrame(rows).to_excel(book, header=False, index=False)
    for known in ("sheet.csv", book):
        run(f"predict new.csv --calibration clean.csv --known {known} --out {known}.jsonl")
    assert Path(f"{book}.jsonl").read_bytes() == Path("sheet.csv.jsonl").read_bytes()
    assert run(f"audit sets.csv --known {book}", 1) == run("audit sets.csv --known sheet.csv", 1).replace(
        "sheet.csv", book
    )
    assert "keeps the 50 labels" in run(f"audit sets.csv --sample 60 --known {book} --out more.csv")


def test_a_larger_sample_keeps_labels_and_notes(run, drawn, world):
    first = drawn(count=20, flags="--seed 7")
    write("sheet.csv", [line | {"note": line["id"]} for line in read()[::-1]], "utf-16", delimiter=";")
    before = Path("sheet.csv").read_bytes()
    assert "would be lost" in run("audit sets.csv --sample 60 --seed 8 --out sheet.csv", 2)
    assert Path("sheet.csv").read_bytes() == before

    for count in (60, 5):
        run(f"audit sets.csv --sample {count} --out sheet.csv")
        assert [line["note"] for line in read()] == [f"case-{row}" for row in first] + [""] * 40
        assert [line["label"] for line in read()] == [NAMES[world.truth[row]] for row in first] + [""] * 40
    assert "on 20 labels" in run("audit sets.csv --known sheet.csv", 1)
    run("audit sets.csv --sample 70 --known sheet.csv --out more.csv")
    assert read("more.csv")[:60] == read()


def test_what_weakens_the_claim_is_said(run, drawn):
    drawn()
    sheet = read()

    def said(lines, status=1):
        write("sheet.csv", lines)
        return run("audit sets.csv --known sheet.csv", status)

    blank = [line | {"label": ""} for line in sheet]
    assert f"no label for 1 drawn row: '{sheet[0]['id']}'" in said(blank[:1] + sheet[1:])
    assert "warning" not in said(sheet[:40] + blank[40:])
    assert re.search(
        "'naivee' in line 2 is no class.* on 49 labels.* the 1 drawn",
        said([sheet[0] | {"label": "naivee"}, *sheet[1:]]),
    )
    assert "no label for 5 drawn rows" in said(sheet[5:])
    picked = next(f"case-{row}" for row in range(ROWS) if f"case-{row}" not in [line["id"] for line in sheet])
    assert re.search("were not drawn.* on 50 labels", said([*sheet, {"id": picked, "label": "none"}]))
    assert "on 50 labels" in said(sheet + sheet[:3])
    assert "different labels" in said([*sheet, sheet[0] | {"label": "never seen"}], 2)
    assert "'elsewhere' in line 52" in said([*sheet, {"id": "elsewhere", "label": "none"}], 2)
    assert "no labels yet" in said(blank, 2)


@pytest.mark.parametrize("instead", ["", "a new class"])
def test_sets_do_not_hold_because_their_misses_were_left_out(run, drawn, world, instead):
    rows, sets = drawn(count=300), members("sets.csv")
    lines = zip(read(), rows, strict=True)
    write("sheet.csv", [line if world.truth[row] in sets[row] else line | {"label": instead} for line, row in lines])
    assert "Undecided" in run("audit sets.csv --known sheet.csv")


@pytest.mark.parametrize("spell", [lambda row: f"p{row % 7}", lambda row: f"a{row}" * (row % 2), "{:04}".format])
def test_ids_may_repeat_be_missing_or_be_changed_by_a_spreadsheet(run, drawn, world, spell):
    save("odd.csv", world.new, ids=list(map(spell, range(ROWS))))
    rows, sets = drawn("odd.csv"), world.calibration.predict(world.new, "splitcp")
    write("sheet.csv", [line | {"id": line["id"].lstrip("0")} for line in read()])
    assert str(sets.audit(world.known(rows))) in run("audit sets.csv --known sheet.csv", 1)


def test_without_its_record_nothing_is_assumed(run, drawn):
    drawn()
    verdict = re.search("The sets fail.*?below 0.85", run("audit sets.csv --known sheet.csv", 1))[0]
    assert "made with alpha = 0.1" in run("audit sets.csv --known sheet.csv --alpha 0.2", 2)
    shutil.copy("sets.csv", "moved.csv")
    assert "Add the --alpha" in run("audit moved.csv --known sheet.csv", 2)
    assert verdict in run("audit moved.csv --known sheet.csv --alpha 0.1", 1)
    assert verdict in run("audit moved.csv --known sheet.csv --level 0.85", 1)

    write("sheet.csv", [read()[0] | {"label": "never seen"}, *read()[1:]])
    assert "add --classes" in run("audit moved.csv --known sheet.csv --alpha 0.1", 2)
    Path("names.txt").write_text("\n".join(NAMES), encoding="utf-8")
    assert "on 50 labels" in run("audit moved.csv --known sheet.csv --alpha 0.1 --classes names.txt", 1)
    assert "does not fit" in run("audit moved.csv --known sheet.csv --alpha 0.1 --classes 6", 2)


def test_a_record_counts_only_for_its_own_sets_and_version(run, drawn):
    drawn()
    sets = read("sets.csv")
    write("sets.csv", sets, "utf-8-sig", delimiter=";")
    run("audit sets.csv --known sheet.csv", 1)
    write("sets.csv", sets[::-1])
    assert "has changed" in run("audit sets.csv --known sheet.csv", 2)
    for text, cause in (('{"format_version": 3}', "newer eacp"), ("[", "damaged")):
        Path("sets.csv.eacp.json").write_text(text)
        assert cause in run("audit sets.csv --known sheet.csv", 2)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["sets.csv", "sets.parquet"])
def test_a_record_of_each_version_opens(run, name, version):
    """Its rows 0 to 9 were labelled."""
    shutil.copytree(RELEASED / f"sets-{version}", "old")
    run(f"audit old/{name} --sample 99 --out sheet.csv")
    assert sorted(int(line["id"]) for line in read()) == list(range(10, 30))
    write("sheet.csv", [line | {"label": "dog"} for line in read()])
    assert "below 0.75" in run(f"audit old/{name} --known sheet.csv", 1)


@pytest.mark.parametrize("confidence", [None, 0.95])
def test_known_labels_certify_the_sets_and_no_figure_counts_them(run, drawn, world, confidence):
    rows = drawn()
    flags = f"--confidence {confidence}" if confidence else ""
    said = run(f"predict new.csv --calibration clean.csv --known sheet.csv --out certified.csv {flags}")
    wanted = world.calibration.predict(world.new, "certified", known=world.known(rows), confidence=confidence)
    assert (sets := members("certified.csv")) == list(wanted)
    assert [sets[row] for row in rows] == [[world.truth[row]] for row in rows]
    assert f"Mean size: {np.mean([len(each) for row, each in enumerate(sets) if row not in rows]):.2f}" in said
    assert wanted.guarantee in said
    assert "estimated" not in said


def test_labels_that_made_the_sets_cannot_audit_them(run, drawn, world):
    rows = drawn()
    run("predict new.csv --calibration clean.csv --known sheet.csv --confidence 0.99 --out sets.csv")
    assert "50 of the labels in sheet.csv helped" in run("audit sets.csv --known sheet.csv", 2)
    assert "whose labels made these sets" in run("audit sets.csv --sample 100 --out sheet.csv", 2)
    run("audit sets.csv --sample 400 --out second.csv")
    assert sorted(world.fill("second.csv") + rows) == list(range(ROWS))
    assert "The sets hold" in run("audit sets.csv --known second.csv")
    shutil.copy("sets.csv", "moved.csv")
    assert "seem to have helped" in run("audit moved.csv --known sheet.csv --alpha 0.1", 2)
    run("predict clean.csv --calibration clean.csv --out own.csv")
    assert "are the calibration data" in run("audit own.csv --known sheet.csv", 2)


def test_a_certified_calibration_needs_no_flag(run, drawn, world):
    known = world.known(drawn())
    assert "Guarantee: Coverage on later rows" in run(
        "calibrate clean.csv --certify new.csv --known sheet.csv --out c.json"
    )
    save("later.csv", later := world.new[::-1] + np.random.default_rng(1).normal(size=(ROWS, 6)) / 9)
    assert "by certified" in run("predict later.csv --calibration c.json --out sets.csv")
    assert members("sets.csv") == list(world.calibration.certify(world.new, known).predict(later, "certified"))
    assert np.mean([label in each for label, each in zip(world.truth[::-1], members("sets.csv"), strict=True)]) > 0.8
    assert "by auto" in run("predict later.csv --calibration c.json --method auto --out sets.csv")
    run("predict new.csv --calibration c.json --out sets.csv")
    assert "helped to make" in run("audit sets.csv --known sheet.csv", 2)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("predict new.csv --calibration clean.csv --method certified --out x.csv", "needs the labels"),
        ("predict new.csv --calibration clean.csv --method auto --known sheet.csv --out x.csv", "takes neither"),
        ("predict new.csv --calibration clean.csv --confidence 0.9 --out x.csv", "takes neither"),
        ("predict new.csv --calibration clean.csv --known sheet.csv --confidence 95 --out x.csv", "between 0 and 1"),
        ("predict new.csv --calibration clean.csv --known sheet.csv --out sheet.csv", "inputs"),
        ("calibrate clean.csv --certify new.csv --known sheet.csv --out sheet.csv", "inputs"),
        ("calibrate clean.csv --certify new.csv --known sheet.csv --out new.csv", "inputs"),
        ("calibrate clean.csv --certify new.csv --known sheet.csv --method tent+certified --out x", "adapts anew"),
        ("calibrate clean.csv --known sheet.csv --out x", "Give both"),
        ("calibrate clean.csv --method certified --out x", "needs the labels"),
        ("audit sets.csv --sample 5 --out sets.csv", "inputs"),
        ("audit sets.csv --sample 5 --out new.csv", "would be lost"),
        ("audit sets.csv --sample 5 --out same.xlsx", "as CSV"),
        ("audit sets.csv --sample 0 --out x.csv", "1 or more"),
        ("audit sets.csv --sample 5", "Draw rows with"),
        ("audit sheet.csv --known sets.csv", "lacks the column"),
        ("audit sets.csv --known sheet.csv --level 85", "from 0 to 1"),
    ],
)
def test_a_refusal_changes_no_file(run, drawn, command, cause):
    drawn()
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    assert cause in run(command, 2)
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_the_estimate_alone_calls_no_sets_fine(run):
    said = run("predict new.csv --calibration clean.csv --out sets.csv")
    assert "no sign of shift in the model's outputs" in said.lower()
    assert "eacp audit sets.csv --sample 50 --out to-label.csv" in said
    assert "little or none" not in said
    assert said.lower().count("only labels can") == 1


def test_numbered_ids_may_come_back_as_decimals(run, world):
    save("numbered.csv", world.new, ids=list(range(ROWS)))
    write("sheet.csv", [{"id": f"{row}.0", "label": "naïve"} for row in range(20)])
    run("predict numbered.csv --calibration clean.csv --known sheet.csv --out sets.csv")
    assert members("sets.csv")[:20] == [[2]] * 20


def test_indices_are_not_taken_for_classes_that_are_named_by_numbers(quick_eacp):
    truth = np.arange(90) % 3
    frame = pd.DataFrame(0.1 + 0.7 * np.eye(3)[truth], columns=["1", "2", "3"])
    frame.assign(label=truth + 1).to_csv("numbered.csv", index_label="id")
    frame[:80].to_csv("later.csv", index_label="id")
    quick_eacp("predict", "later.csv", "--calibration=numbered.csv", "--out=numbered-sets.csv")
    drawn = quick_eacp("audit", "numbered-sets.csv", "--sample=30", "--out=numbers.csv")
    assert "with class names (1, 2, 3), and not indices" in drawn.stdout
    for offset, status in ((0, 2), (1, 0)):
        write("numbers.csv", [line | {"label": truth[int(line["id"])] + offset} for line in read("numbers.csv")])
        judged = quick_eacp("audit", "numbered-sets.csv", "--known=numbers.csv")
        assert (judged.exit_code, "seem to be indices" in judged.stderr) == (status, not offset)
    assert "coverage is 1.00" in judged.stdout

import runpy
from pathlib import Path

import pandas as pd
import pytest

import eacp
from eacp.monitor.settings import MonitorSettings
from flows.after_alert import audit, certify, predict
from flows.forms.links import offer_steps_after_alert

pytestmark = pytest.mark.usefixtures("shared_prefect")
NEW = {"data": "new.csv", "calibration": "clean.csv"}


@pytest.fixture(autouse=True)
def digits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("flows.sets.auditing._log", lambda *_: None)
    runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / "digits.py"))


def fill_in(sheet):
    rows = pd.read_csv(sheet)
    rows.assign(label=rows["id"].map(pd.read_csv("smeared.csv", index_col="id")["label"])).to_csv(sheet, index=False)


def test_the_flows_give_what_the_commands_give(quick_eacp):
    predict(NEW | {"out": "sets.csv"})
    for sample in (40, 60):
        assert audit({"sets": "sets.csv", "sheet": "sheet.csv", "sample": sample}) is None
        fill_in("sheet.csv")
    assert len(pd.read_csv("sheet.csv")) == 60
    assert audit({"sets": "sets.csv", "sheet": "sheet.csv", "level": 0.5}) == "holds"
    certify(NEW | {"known": "sheet.csv", "out": "certified.csv", "keep_as": "kept.json"})
    predict({"data": "smeared.csv", "calibration": "kept.json", "out": "later.csv"})

    for name, flags in {
        "sets.csv": "new.csv --calibration clean.csv",
        "certified.csv": "new.csv --calibration clean.csv --known sheet.csv",
        "later.csv": "smeared.csv --calibration kept.json --method certified",
    }.items():
        assert quick_eacp("predict", *flags.split(), "--out", "by-command.csv").exit_code == 0
        assert Path(name).read_text() == Path("by-command.csv").read_text()


def test_labels_of_earlier_sets_do_not_judge_those_that_took_their_name():
    predict(NEW | {"out": "sets.csv"})
    audit({"sets": "sets.csv"})
    fill_in(*Path().glob("sets-*-to-label.csv"))
    predict(NEW | {"data": "noisy.csv", "out": "sets.csv"})  # whose ids are the same
    assert audit({"sets": "sets.csv"}) is None
    assert len(list(Path().glob("sets-*-to-label.csv"))) == 2
    (kept,) = Path().glob("sets-??????.csv")
    assert audit({"sets": str(kept), "level": 0.5}) == "holds"
    earlier = f"{kept.stem}-to-label.csv"
    with pytest.raises(eacp.InputError, match=f"other rows.* Its own sets are in {kept}"):
        audit({"sets": "sets.csv", "sheet": earlier})
    with pytest.raises(eacp.InputError, match="other rows"):
        certify(NEW | {"data": "noisy.csv", "known": earlier, "out": "certified.csv"})


def test_two_alerts_on_one_day_name_other_sets(monkeypatch):
    offered = []
    monkeypatch.setattr("flows.forms.links.show_form", lambda *form: offered.append(form[-1]["settings"]["out"]))
    for data in ("new.csv", "noisy.csv"):
        offer_steps_after_alert(MonitorSettings(folder=".", calibration="clean.csv", method="auto"), data)
    assert len(set(offered)) == 2


def test_no_form_overwrites_a_file_that_is_not_its_own():
    Path("notes.json").write_text("{}")
    before = Path("noisy.csv").read_text()
    with pytest.raises(eacp.InputError, match="would be lost"):
        predict(NEW | {"out": "noisy.csv"})
    with pytest.raises(eacp.InputError, match="would be lost"):
        certify(NEW | {"known": "sheet.csv", "out": "sets.csv", "keep_as": "notes.json"})
    assert (Path("noisy.csv").read_text(), Path("notes.json").read_text()) == (before, "{}")

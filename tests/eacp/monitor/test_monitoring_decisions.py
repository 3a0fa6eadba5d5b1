"""The monitor's sets by class and by group, its decisions, and what labels show of them."""

import numpy as np
import pandas as pd
import pytest
import texts
from deciding import GROUPS, LABELS, NEW, NEW_GROUPS, NEW_LABELS, OLD, calibration
from scipy.stats import binom

import eacp
from eacp.conformal.few_labels.triage import Limit
from eacp.data.progress import no_progress
from eacp.monitor import arrivals
from eacp.monitor.inbox import open_inbox
from eacp.monitor.labelling import Checked, Labelled
from eacp.monitor.settings import MonitorSettings
from eacp.monitor.steps import ledger_for, take_step
from eacp.monitor.verdict import MonitorVerdict
from eacp.monitor.weak_spots import error_metrics, scrutinise
from eacp.predict.cached_prediction import calibrate_model

NAMES = np.array(["cat", "dog", "eel"])
BY_SITE = {"by_group": True, "tables": {"group_column": "site"}}
QUIET = MonitorVerdict("quiet", "labels", "All quiet: the mean is fine.")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(arrivals, "SETTLING_NANOSECONDS", 10**7)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "inbox").mkdir()
    pd.DataFrame(OLD, columns=NAMES).assign(label=NAMES[LABELS], site=GROUPS).to_csv("clean.csv", index=False)


def arrive():
    return pd.DataFrame(NEW, columns=NAMES).assign(site=NEW_GROUPS, truth=NAMES[NEW_LABELS])


def watch(**chosen):
    """One run's work, without Prefect and MLflow."""
    usual = {"folder": "inbox", "calibration": "clean.csv", "method": "splitcp", "step_size": 400, "precision": "fp32"}
    (settings := MonitorSettings(**usual | chosen)).check()
    calibrated = calibrate_model(settings, [], no_progress)
    inbox = open_inbox(settings, calibrated, ledger := ledger_for(settings, calibrated))
    with ledger.lock():
        watch.news = inbox.look()
        watch.steps = [take_step(calibrated, ledger, data, no_progress, rows) for data, rows in watch.news.steps]
    return inbox, [ledger.read(number).to_pandas() for number in ledger.numbers()]


def sets_in(record):
    return list(map(sorted, record["indices"]))


def test_each_setting_shapes_the_sets_in_a_record_of_its_own():
    arrive().to_csv("inbox/out.csv", index=False)
    cases = [({}, {}), (BY_SITE, {"groups": NEW_GROUPS}), *(({name: True},) * 2 for name in ("by_class", "non_empty"))]
    for settings, options in cases:
        _, (record,) = watch(**settings)
        assert sets_in(record) == list(calibration().predict(NEW, "splitcp", **options))


def test_naming_the_groups_alone_keeps_the_record():
    assert watch()[0].ledger == watch(tables={"group_column": "site"})[0].ledger


def test_groups_stay_with_their_rows_past_a_bad_one_and_into_an_audit():
    rows = arrive()
    rows.loc[3, "cat"] = np.nan
    rows.to_csv("inbox/out.csv", index=False)
    rows.drop(columns="site").to_csv("inbox/bare.csv", index=False)
    inbox, (record,) = watch(**BY_SITE)
    assert "bare.csv has no column 'site'" in watch.news.unreadable[0]
    groups = np.delete(NEW_GROUPS, 3)
    assert sets_in(record) == list(calibration().predict(np.delete(NEW, 3, axis=0), "splitcp", groups=groups))
    assert pd.read_parquet(inbox.to_audit([0])[0])["site"].tolist() == groups.tolist()


def test_the_record_has_the_decisions_and_labels_measure_them():
    arrive().to_csv("inbox/out.csv", index=False)
    watch(calibration=saved())
    inbox, (record,) = watch(
        triage={"max_error": 0.08, "confidence": 0.8}, tables={"label_column": "truth"}, calibration=saved()
    )
    expected = calibration().triage(NEW, 0.08, 0.8)
    assert record["accepted"].tolist() == expected.accepted.tolist()
    assert record["prediction"].tolist() == NAMES[expected.prediction].tolist()
    assert set(record["basis"]) == {expected.basis}
    assert watch.steps[0].metrics["accepted_share"] == expected.accepted_share
    wrong = (expected.prediction != NEW_LABELS)[expected.accepted]
    assert error_metrics(inbox.labels().rows) == {
        0: {"n_accepted_labelled": len(wrong), "accepted_error": wrong.mean()}
    }


def saved():
    calibration(classes=NAMES).save("saved.json")
    return "saved.json"


def test_texts_have_groups(tmp_path):
    held, new = texts.make_texts(99), texts.make_texts(40, seed=1)
    labelled = pd.read_csv(texts.write_texts(tmp_path / "texts.csv", held)).assign(site=GROUPS[:99])
    labelled.to_csv("texts.csv", index=False)
    pd.DataFrame({"text": new, "site": NEW_GROUPS[:40]}).to_csv("inbox/chats.csv", index=False)
    _, (record,) = watch(model=texts.save_text_model(tmp_path / "bert"), calibration="texts.csv", **BY_SITE)
    labels = [texts.CLASSES.index(label.upper()) for label in labelled["label"]]
    theirs = eacp.calibrate(texts.own_logits(held), labels, groups=GROUPS[:99])
    assert sets_in(record) == list(theirs.predict(texts.own_logits(new), "splitcp", groups=NEW_GROUPS[:40]))


def test_an_image_waits_for_its_group(tmp_path, make_photos, model_name):
    (tmp_path / "inbox").rmdir()
    for folder, count in (("photos", 40), ("inbox", 6)):
        table = pd.read_csv(make_photos(tmp_path / folder, count, seed=count) / "labels.csv").assign(
            site=GROUPS[:count]
        )
        table[: 40 if count == 40 else 4].to_csv(f"{folder}/labels.csv", index=False)
    chosen = {"model": model_name, "calibration": "photos", "allow_chance": True, "alpha": 0.3}
    with pytest.warns(eacp.EacpWarning, match="wait until .*labels.csv gives their groups: 004.png, 005.png"):
        watch(**chosen, **BY_SITE)
    table.to_csv("inbox/labels.csv", index=False)
    _, records = watch(**chosen, **BY_SITE)
    assert [record["group"].tolist() for record in records] == [GROUPS[:4].tolist(), GROUPS[4:6].tolist()]
    inbox, _ = watch(**chosen, tables={"group_column": "site"})
    assert [row.group for row in inbox.labels().rows] == GROUPS[:6].tolist()


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"method": "ecp2", "by_class": True}, "no threshold"), ({"by_group": True}, "group_column")],
)
def test_what_cannot_work_is_refused_before_a_server_starts(settings, words):
    with pytest.raises(eacp.InputError, match=words):
        MonitorSettings(**{"folder": "inbox", "calibration": "clean.csv", "method": "splitcp"} | settings).check()


def rows_of(step, count, *, misses=0, errors=0, label=0, group=None):
    return [Checked(step, label, group, row >= misses, 1, row >= errors) for row in range(count)]


def judged(rows):
    return scrutinise(QUIET, Labelled({}, {}, rows=rows), 0.1, NAMES.tolist(), Limit(0.1))


def test_errors_are_too_many_just_beyond_luck():
    most = int(binom.isf(0.05, 100, 0.1))
    assert judged(rows_of(0, 100, errors=most)) == QUIET
    found = judged(rows_of(0, 100, errors=most + 1))
    assert (found.status, "All quiet" in found.message) == ("low", False)
    assert f"Too many errors: in step 0, {most + 1} of the 100 accepted" in found.message


def test_old_labels_do_not_hide_fresh_errors_and_rows_for_review_do_not_count():
    assert "in step 1, 20 of the 50" in judged(rows_of(0, 2000) + rows_of(1, 50, errors=20)).message
    assert judged([row._replace(is_right=None) for row in rows_of(0, 50, errors=50)]) == QUIET


@pytest.mark.parametrize(
    ("field", "values", "name"), [("label", range(3), "class 'eel'"), ("group", "abc", "group 'c'")]
)
def test_a_class_or_group_is_named_just_beyond_luck_for_three(field, values, name):
    def with_misses(count):
        parts = (rows_of(0, 100, misses=n, **{field: value}) for n, value in zip((0, 10, count), values, strict=True))
        return judged([row for part in parts for row in part])

    most = int(binom.isf(0.05 / 3, 100, 0.1))
    assert with_misses(most) == QUIET
    assert with_misses(most + 1).message == (
        "On the whole, the mean is fine. Covered less than the target of 0.9, by more than luck explains: "
        f"{name} ({(99 - most) / 100:.2f} of 100 labelled, in step 0)."
    )

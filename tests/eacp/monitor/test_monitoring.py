import io
import shutil
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy.stats import entropy

import eacp
from eacp.conformal.classes.names import Classes
from eacp.data.progress import no_progress
from eacp.monitor import arrivals, ledger, sampling
from eacp.monitor.labelling import count_labels
from eacp.monitor.settings import MonitorSettings
from eacp.monitor.steps import ESTIMATE, divide, is_low, ledger_for, take_step
from eacp.predict.cached_prediction import calibrate_model
from eacp.store.entry import Entry


class Monitor:
    """The flow's work, without Prefect and MLflow."""

    def __init__(self, **settings):
        self.settings = MonitorSettings(precision="fp32", **settings)
        self.calibrated = calibrate_model(self.settings, [], no_progress)
        self.ledger = ledger_for(self.settings, self.calibrated)

    def look(self):
        return arrivals.find_arrivals("inbox", self.settings.path, self.ledger)

    def run(self):
        found = self.look()
        parts = divide(found.present.take(found.new), self.settings.step_size)
        return [take_step(self.calibrated, self.ledger, part, no_progress) for part in parts]

    def coverage(self, classes=None):
        classes = classes or self.calibrated.model.classes()
        return count_labels(self.settings, self.ledger, classes).tallies

    def draw(self, count=4):
        self.run()
        return sampling.top_up(self.settings.sheet_path, self.ledger, self.ledger.numbers(), count, ())

    def record(self):
        return pd.read_parquet(self.ledger.folder)


@pytest.fixture(autouse=True)
def short_wait(monkeypatch):
    monkeypatch.setattr(arrivals, "SETTLING_NANOSECONDS", 10**7)


@pytest.fixture
def inbox(tmp_path, make_photos):
    return make_photos(tmp_path / "inbox", 50, seed=2, labelled=False)


@pytest.fixture
def monitor(inbox, model_name, fair_photos):
    return Monitor(folder=str(inbox), model=model_name, calibration=str(fair_photos[0]), method="ecp2", step_size=32)


def test_each_image_is_handled_once_wherever_it_moves(monitor, inbox):
    assert [step.metrics["n"] for step in monitor.run()] == [25, 25]
    assert monitor.run() == []
    (inbox / "seen").mkdir()
    (inbox / "000.png").rename(inbox / "seen" / "first.png")
    (inbox / "001.png").unlink()
    (inbox / "002.png").touch()
    assert monitor.run() == []
    shutil.copy(inbox / "003.png", inbox / "again.png")
    Image.new("RGB", (48, 24)).save(inbox / "004.png")
    monitor.run()
    assert sorted(monitor.record()["id"]) == sorted([*(f"{row:03}.png" for row in range(50)), "004.png", "again.png"])
    assert len(Entry.all()) == 1  # the calibration's


@pytest.mark.parametrize("survives", ["write_state", "write_atomically"])
def test_a_run_that_dies_while_committing_loses_and_doubles_nothing(monitor, monkeypatch, survives):
    write = getattr(ledger, survives)

    def write_and_die(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(ledger, survives, write_and_die)
        with pytest.raises(KeyboardInterrupt):
            monitor.run()
    monitor.run()
    assert sorted(monitor.record()["id"]) == [f"{row:03}.png" for row in range(50)]


@pytest.mark.parametrize("kind", ["png", "jpeg"])
@pytest.mark.parametrize(
    "cut", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-2], lambda b: b[:-99] + bytes(99)]
)
def test_a_half_written_file_waits_until_it_is_whole(monitor, inbox, kind, cut):
    Image.open(inbox / "000.png").rotate(9).save(content := io.BytesIO(), kind, quality=95)
    (inbox / f"late.{kind}").write_bytes(cut(content.getvalue()))
    assert (monitor.look().unfinished, len(monitor.look().new)) == ([f"late.{kind}"], 50)
    (inbox / f"late.{kind}").write_bytes(content.getvalue())
    assert len(monitor.look().new) == 51


def test_a_file_that_is_growing_waits_and_an_abandoned_one_is_named(monitor, inbox, monkeypatch):
    monkeypatch.setattr(arrivals, "SETTLING_NANOSECONDS", 10**9)
    monkeypatch.setattr(arrivals, "ABANDONED_NANOSECONDS", 0)
    (inbox / "broken.jpg").write_text("not a picture")
    (inbox / "dangling.jpg").symlink_to("nowhere")
    (inbox / "000.png").touch()
    threading.Timer(0.5, (inbox / "000.png").touch).start()
    assert monitor.look()[2:] == (["000.png"], ["broken.jpg"])


def test_a_small_step_is_topped_up_with_the_images_before(monitor, inbox, make_photos, fair_photos, probabilities_of):
    monitor.run()
    late = probabilities_of(make_photos(inbox / "late", 3, seed=3, labelled=False))
    (step,) = monitor.run()
    quantile = np.quantile(entropy(np.concatenate([probabilities_of(inbox), late]), axis=1), 0.9)
    assert step.metrics["entropy_quantile"] == pytest.approx(quantile, rel=1e-4)
    wanted = late * max(1, quantile**2) >= fair_photos[1]
    assert [sorted(row) for row in monitor.record()["indices"][-3:]] == [list(np.flatnonzero(row)) for row in wanted]


def test_too_few_images_give_no_verdict(monitor, inbox, fade):
    for path in sorted(fade(inbox).iterdir())[19:]:
        path.unlink()
    (step,) = monitor.run()
    assert ESTIMATE not in step.metrics
    assert not is_low(step, 1)


def test_labels_count_as_they_turn_up(monitor, inbox, fair_photos, probabilities_of):
    monitor.run()
    assert monitor.coverage() == {}
    (inbox / "labels.csv").write_text("file,label\n")
    assert monitor.coverage() == {}
    probabilities = probabilities_of(inbox)
    best, worst = probabilities.argmax(axis=1), probabilities.argmin(axis=1)
    rows = [(0, worst[0]), (1, best[1]), (2, worst[2]), (3, ""), (0, best[0]), (49, best[49]), (777, 1)]
    (inbox / "labels.csv").write_text("file,label\n" + "".join(f"{row:03}.png,{label}\n" for row, label in rows))
    (inbox / "001.png").unlink()
    with pytest.warns(eacp.EacpWarning, match=r"1 of the 6 labels in labels.csv matches no image .* row 8 \('777"):
        assert monitor.coverage() == {0: (3, 2, 2), 1: (1, 1, 1)}

    (inbox / "labels.csv").unlink()
    for row, name in ((4, "abcdefghij"[best[4]]), (5, "3"), (6, "north"), (7, f"may/{'abcdefghij'[best[7]]}/2")):
        (inbox / name).mkdir(parents=True)
        (inbox / f"{row:03}.png").rename(inbox / name / "moved.png")
    assert monitor.coverage(Classes(10, list("abcdefghij"))) == {0: (2, 2, 2)}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("file,label\nIMG_1.png,1\nIMG_2.png,2", "No row of labels.csv matches an image"),
        ("file\nmay/000.png", "has no labels"),
        ("file,label\nmay/000.png,cat", "'cat' is no class"),
        ("file,label\nfirst.png,1", r"several files fit row 2 \(june/first.png or may/first.png"),
    ],
)
def test_labels_that_cannot_count_are_named(monitor, inbox, table, message):
    for row, month in enumerate(("may", "june")):
        (inbox / month).mkdir()
        (inbox / f"{row:03}.png").rename(inbox / month / "first.png")
    monitor.run()
    (inbox / "labels.csv").write_text(table)
    with pytest.warns(eacp.EacpWarning, match=message):
        assert monitor.coverage() == {}


def test_copies_keep_their_own_labels(monitor, inbox, probabilities_of):
    first = probabilities_of(inbox)[0]
    shutil.copy(inbox / "000.png", inbox / "copy.png")
    monitor.run()
    (inbox / "labels.csv").write_text(f"file,label\n000.png,{first.argmax()}\ncopy.png,{first.argmin()}")
    assert monitor.coverage() == {0: (1, 1, 1), 1: (1, 0, 0)}


def test_the_sheet_gets_a_few_of_each_step_and_its_labels_count_once(monitor, inbox, probabilities_of):
    assert (monitor.draw(), monitor.draw()) == (8, 0)
    sheet, probabilities = pd.read_csv(path := inbox / "spot-check.csv"), probabilities_of(inbox)
    assert (list(sheet), sheet["label"].count(), sheet["id"].nunique()) == (["id", "label"], 0, 8)
    rows = [int(name[:3]) for name in sheet["id"]]
    assert ([row < 25 for row in rows], rows[:4] == [0, 1, 2, 3]) == ([True] * 4 + [False] * 4, False)

    best, worst = probabilities[rows].argmax(axis=1), probabilities[rows].argmin(axis=1)
    sheet.assign(label=[*best[:3], worst[3], best[4], "cat", "", ""]).to_csv(path, index=False)
    (inbox / "labels.csv").write_text(f"file,label\n{sheet['id'][0]},{best[0]}\n")
    Image.new("RGB", (48, 24)).save(inbox / sheet["id"][1])
    assert monitor.draw() == 0
    with pytest.warns(eacp.EacpWarning, match=r"line 7 \('cat' is no class"):
        assert monitor.coverage() == {0: (4, 3, 3), 1: (1, 1, 1)}


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("id,label", "\n{},3", "utf-8"),
        ("Zoë's week;;\r\nid;label;note\r\n;;ask Zoë\r\n", "{};3;trüb, or not\r\n", "cp1252"),
        ("id\tlabel\tnote\r\n", "{}\t3\ttrüb\r\n", "utf-16"),
        ("note,label,id\n", "trüb,3,{}\n", "utf-8-sig"),
    ],
)
def test_new_rows_leave_what_was_typed_and_survive_a_stale_save(monitor, inbox, make_photos, header, row, encoding):
    monitor.draw()
    names = pd.read_csv(path := inbox / "spot-check.csv")["id"][:0:-1]  # sorted anew, and one deleted
    typed = (header + "".join(map(row.format, names))).encode(encoding)
    make_photos(inbox / "late, or; not", 9, seed=3, labelled=False)
    for _ in range(2):
        path.write_bytes(typed)
        assert (monitor.draw(), monitor.draw()) == (4, 0)
        assert path.read_bytes().startswith(typed)
        assert path.read_bytes().decode(encoding).count("late, or; not/") == 4
        assert sum(tally.n for tally in monitor.coverage().values()) == 7


@pytest.mark.parametrize("notes_kept", [0, 1])
def test_a_run_that_dies_while_drawing_adds_each_row_once(monitor, inbox, monkeypatch, notes_kept):
    keep, calls = ledger.Ledger.keep_note, iter(range(9))

    def keep_or_die(*arguments):
        if next(calls) == notes_kept:
            raise KeyboardInterrupt
        keep(*arguments)

    monkeypatch.setattr(ledger.Ledger, "keep_note", keep_or_die)
    with pytest.raises(KeyboardInterrupt):
        monitor.draw()
    monitor.draw()
    names = pd.read_csv(inbox / "spot-check.csv")["id"]
    assert (len(names), names.is_unique) == (8, True)


def test_a_sheet_whose_encoding_cannot_take_a_name_is_written_anew_beside_a_copy(monitor, inbox, make_photos):
    monitor.draw()
    name = pd.read_csv(path := inbox / "spot-check.csv")["id"].iloc[-1]
    path.write_bytes(typed := f"Zoë;;\nid;label;note\n{name};3;trüb\n".encode("cp1252"))
    make_photos(inbox / "猫", 1, seed=3, labelled=False)
    assert (monitor.draw(), (inbox / "spot-check.csv.bak").read_bytes()) == (1, typed)
    assert pd.read_csv(path, dtype=str).fillna("").to_numpy().tolist() == [[name, "3", "trüb"], ["猫/000.png", "", ""]]


def test_a_sheet_that_cannot_be_read_is_left_alone_until_it_can(monitor, inbox):
    (path := inbox / "spot-check.csv").write_text("my notes\n")
    with pytest.warns(eacp.EacpWarning, match="the next run adds them"):
        assert (monitor.draw(), path.read_text()) == (0, "my notes\n")
    path.unlink()
    assert monitor.draw() == 8


def test_a_certified_calibration_makes_the_sets_and_each_has_its_own_record(
    inbox, model_name, fair_photos, probabilities_of, tmp_path
):
    labels = pd.read_csv(fair_photos[0] / "labels.csv")["label"]
    calibration = eacp.calibrate(np.log(probabilities_of(fair_photos[0])), labels)
    logits, keys = np.log(probabilities_of(fair_photos[0])), set()
    for turn in (1, 2):
        known = dict(enumerate((logits.argmax(axis=1)[:100] + turn) % 10))
        (certified := calibration.certify(logits, known)).save(file := tmp_path / f"{turn}.json")
        monitor = Monitor(folder=str(inbox), model=model_name, calibration=str(file), method="certified", step_size=9)
        monitor.settings.check()
        monitor.run()
        wanted = certified.predict(np.log(probabilities_of(inbox)), "certified")
        assert [sorted(row) for row in monitor.record()["indices"]] == [wanted[row] for row in range(50)]
        keys.add(monitor.ledger.key)
    assert len(keys) == 2


def test_each_step_says_whether_its_outputs_are_unfamiliar(monitor, inbox, make_photos, fade):
    assert [step.metrics["is_unfamiliar"] for step in monitor.run()] == [0, 0]
    fade(make_photos(inbox / "late", 64, seed=3, labelled=False))
    assert monitor.run()[-1].metrics["is_unfamiliar"] == 1


def test_the_record_follows_how_the_sets_are_made(monitor, fair_photos):
    def key(**changes):
        settings = monitor.settings.model_copy(update=changes)
        return ledger_for(settings, replace(monitor.calibrated, settings=settings)).key

    assert key(level=0.5, step_size=9, name="other", folder=monitor.settings.folder + "/") == monitor.ledger.key
    assert len({key(), key(method="auto"), key(method="eacp2"), key(folder="elsewhere")}) == 4
    header, first, *rest = (table := fair_photos[0] / "labels.csv").read_text().splitlines()
    table.write_text("\n".join([header, f"000.png,{(int(first[-1]) + 1) % 10}", *rest]))
    assert Monitor(**monitor.settings.model_dump(exclude={"precision"})).ledger.key != monitor.ledger.key


def test_a_damaged_step_is_named_and_can_be_redone(monitor):
    monitor.run()
    (monitor.ledger.folder / "step-000000.parquet").write_bytes(b"PAR1")
    with pytest.raises(eacp.EacpError, match=r"step-000000\.parquet is damaged\. Delete it"):
        monitor.run()
    (monitor.ledger.folder / "step-000000.parquet").unlink()
    assert [step.metrics["n"] for step in monitor.run()] == [25]


@pytest.mark.slow
def test_real_photos_are_quiet_until_they_are_corrupted(shared_data, tmp_path):
    (tmp_path / "inbox").mkdir()
    calibration, photos = (
        shared_data / "logits/resnet18/calibration.npz",
        sorted(shared_data.glob("photos/test/*.[jJ]*")),
    )
    monitor = Monitor(folder=str(tmp_path / "inbox"), model="timm:resnet18.a1_in1k", calibration=str(calibration))
    for photo in photos[:64]:
        shutil.copy(photo, tmp_path / "inbox")
    assert [is_low(step, 0.85) for step in monitor.run()] == [False]
    for photo in photos[64:128]:
        picture = Image.open(photo).convert("RGB")
        picture.reduce(6).resize(picture.size).save(tmp_path / "inbox" / photo.name)
    assert [is_low(step, 0.85) for step in monitor.run()] == [True]

import gzip
import io
import os

import numpy as np
import pandas as pd
import pytest
import texts

import eacp
from eacp.data.progress import no_progress
from eacp.monitor import arrivals, ledger, sampling, tables
from eacp.monitor.counting import Count
from eacp.monitor.inbox import open_inbox
from eacp.monitor.settings import MonitorSettings
from eacp.monitor.steps import ledger_for, take_step
from eacp.predict.cached_prediction import calibrate_model

CLASSES = ["cat", "dog", "eel"]


class Monitor:
    """The flow's work, without Prefect and MLflow."""

    def __init__(self, **settings):
        self.settings = MonitorSettings(**settings)
        self.calibrated = calibrate_model(self.settings, [], no_progress)
        self.ledger = ledger_for(self.settings, self.calibrated)
        self.inbox = open_inbox(self.settings, self.calibrated, self.ledger)

    def run(self):
        """How many rows were new."""
        with self.ledger.lock():
            steps, self.unfinished, self.unreadable = self.inbox.look()
            taken = [take_step(self.calibrated, self.ledger, data, no_progress, rows) for data, rows in steps]
        return sum(step.metrics["n"] for step in taken)

    def coverage(self):
        outcomes = self.inbox.labels().outcomes.values()
        return sum(outcome.covered for outcome in outcomes), len(outcomes)

    def record(self):
        return pd.concat(pd.read_parquet(step) for step in sorted(self.ledger.folder.glob("step-*")))


def smooth(count, seed):
    return pd.DataFrame(np.random.default_rng(seed).dirichlet([0.5] * 3, count), columns=CLASSES)


def forest(count, seed):
    """The votes of five trees: 21 different rows in all."""
    return pd.DataFrame(np.random.default_rng(seed).multinomial(5, smooth(count, seed)) / 5, columns=CLASSES)


def numbered(count, seed):
    return forest(count, seed).assign(id=range(count))


def named(count, seed):
    return forest(count, seed).assign(id=[f"{seed}-{row}x" for row in range(count)])


def constant(count, seed):
    return pd.DataFrame([[1.0, 0.0, 0.0]] * count, columns=CLASSES)


VARIED = [smooth, forest, numbered, named]


def as_text(frame, suffix=".csv", header=True):
    if suffix == ".jsonl":
        return frame.to_json(orient="records", lines=True, double_precision=15)
    return frame.to_csv(index=False, header=header)


def append(path, frame):
    with path.open("a") as file:
        file.write(as_text(frame, path.suffix, header=not file.tell()))


@pytest.fixture(autouse=True)
def short_wait(monkeypatch):
    monkeypatch.setattr(arrivals, "SETTLING_NANOSECONDS", 10**7)


@pytest.fixture
def inbox(tmp_path):
    (tmp_path / "inbox").mkdir()
    return tmp_path / "inbox"


@pytest.fixture
def threshold(inbox):
    """Of a calibration, which lies in the watched folder."""
    rows = smooth(199, 99)
    labels = np.random.default_rng(0).multinomial(1, rows).argmax(axis=1)
    rows.assign(label=np.array(CLASSES)[labels]).to_csv(inbox / "clean.csv", index=False)
    return np.sort(rows.to_numpy()[range(199), labels])[19]


@pytest.fixture
def monitor(inbox, threshold):
    return Monitor(folder=str(inbox), calibration=str(inbox / "clean.csv"), method="splitcp", step_size=128)


@pytest.mark.parametrize("make", [*VARIED, constant])
def test_a_log_grows_and_is_renamed_rotated_and_emptied(monitor, inbox, make):
    rows, log = make(60, 1), inbox / "out.csv"
    append(log, rows[:30])
    assert (monitor.run(), monitor.run()) == (30, 0)
    append(log, rows[30:40])
    assert monitor.run() == 10
    append(log, rows[40:])
    log.rename(inbox / "out.csv.1")
    append(log, make(45, 2))
    assert monitor.run() == 20 + 45
    (inbox / "out.csv.2.gz").write_bytes(gzip.compress((inbox / "out.csv.1").read_bytes()))
    os.utime(inbox / "out.csv.2.gz", ns=(0, (inbox / "out.csv.1").stat().st_mtime_ns))
    (inbox / "out.csv.1").write_bytes(log.read_bytes())
    log.write_text("")
    append(log, make(7, 3))
    assert monitor.run() == 7
    (inbox / "done").mkdir()
    log.rename(inbox / "done" / "monday.csv")
    assert monitor.run() == 0
    (inbox / "done" / "monday.csv").unlink()
    assert monitor.run() == 0
    append(inbox / "tuesday.csv", make(50, 4))
    assert (monitor.run(), monitor.unreadable, monitor.record()["id"].is_unique) == (50, [], True)


@pytest.mark.parametrize("make", VARIED)
@pytest.mark.parametrize(
    "rewrite",
    [
        lambda rows: rows[:200].assign(label="cat"),
        lambda rows: rows[::-1] if "id" in rows or rows["cat"].is_unique else rows[199::-1],
        lambda rows: rows[:200].sort_values("dog"),
        lambda rows: rows[rows.columns[::-1]],
        lambda rows: rows.round(5),
        lambda rows: rows[:90],
        lambda rows: rows[120:],
        lambda rows: rows.drop(index=[2, 77]),
        lambda rows: pd.concat([rows[200:], rows[:200]]),
    ],
    ids=["labelled", "reversed", "sorted", "columns", "rounded", "cut", "rolled", "thinned", "prepended"],
)
def test_a_table_that_is_written_again_gives_only_its_new_rows(monitor, inbox, make, rewrite):
    rows = make(230, 1)
    rows[:200].to_csv(inbox / "out.csv", index=False)
    monitor.run()
    (again := rewrite(rows)).to_csv(inbox / "out.csv", index=False)
    assert monitor.run() == (again.index >= 200).sum()


@pytest.mark.parametrize("make", VARIED)
def test_other_rows_under_an_old_name_are_new_and_joined_tables_are_not(monitor, inbox, make):
    for seed in range(6):
        make(100, seed).to_csv(inbox / "latest.csv", index=False)
        assert monitor.run() == 100
    (inbox / "latest.csv").unlink()
    pd.concat([make(100, seed) for seed in (4, 5, 6)]).to_parquet(inbox / "all.parquet", index=False)
    assert monitor.run() == 100


def test_a_short_table_that_keeps_its_latest_rows_gives_each_once(monitor, inbox):
    rows = forest(24, 1)
    for start, added in ((0, 12), (6, 6), (12, 6)):
        rows[start : start + 12].to_csv(inbox / "out.csv", index=False)
        assert monitor.run() == added


def test_a_damaged_list_of_rows_is_named_and_costs_none_that_stayed(monitor, inbox):
    append(inbox / "out.csv", constant(9, 1))
    monitor.run()
    (roster := monitor.ledger.folder / "_tables.parquet").write_bytes(b"PAR1")
    with pytest.raises(eacp.EacpError, match=r"is damaged\. Delete it"):
        monitor.run()
    roster.unlink()
    append(inbox / "out.csv", constant(2, 1))
    assert monitor.run() == 2


def test_a_copy_is_new_unless_ids_show_it_for_one(monitor, inbox):
    for name in ("a", "b"):
        append(inbox / f"{name}.csv", smooth(10, 1))
        append(inbox / f"{name}-ids.csv", named(30, 2))
    assert monitor.run() == 10 + 10 + 30


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "encoding"), [(".csv", "utf-8"), (".csv", "utf-16"), (".jsonl", "utf-8")])
def test_a_table_that_is_read_after_any_byte_gives_each_row_once_and_whole(monitor, inbox, suffix, encoding):
    logits = [[-1.5, 2.0, 12.25], [3.0, 0.5, -10.75]]
    rows = pd.DataFrame({"note": ['é,\n"b"', "猫"]}).join(pd.DataFrame(logits, columns=CLASSES).add_prefix("logit_"))
    content = as_text(rows, suffix).encode(encoding)
    for end in range(len(content) + 1):
        (inbox / f"out{suffix}").write_bytes(content[:end])
        monitor.run()
        assert monitor.unreadable == [], content[:end]
    assert np.stack(monitor.record()["input_logits"]).tolist() == logits


def test_a_last_line_without_a_break_is_taken_in_the_end_and_only_once(monitor, inbox):
    (log := inbox / "out.csv").write_text("logit_cat,logit_dog,logit_eel\n-1.5,2,3\n-1.5,2,4.1")
    assert (monitor.run(), monitor.unfinished) == (1, ["out.csv"])
    os.utime(log, (0, 0))
    assert monitor.run() == 1
    log.write_text(log.read_text() + "25\n-1,0,1\n")
    assert monitor.run() == 1


@pytest.mark.parametrize("suffix", ["parquet", "npz"])
def test_a_half_written_file_waits_and_is_named_in_the_end(monitor, inbox, suffix):
    rows, content, path = smooth(30, 1), io.BytesIO(), inbox / f"out.{suffix}"
    rows.to_parquet(content) if suffix == "parquet" else np.savez(content, probabilities=rows)
    for end in (0, 300, -1):
        path.write_bytes(content.getvalue()[:end])
        assert (monitor.run(), monitor.unfinished, monitor.unreadable) == (0, [path.name], [])
    os.utime(path, (0, 0))
    assert (monitor.run(), f"Cannot read {path.name}" in monitor.unreadable[0]) == (0, True)
    path.write_bytes(content.getvalue())
    assert monitor.run() == 30


@pytest.mark.parametrize(
    "bad", ["0.5,oops,0.5", "0.5,nan,0.5", "0.5,0.5", "0.5,0.0.5,0.2,0.3", "0.9,0.9,0.9", '"0.5,0.5,0', "0.5,\0\0,0.5"]
)
def test_a_bad_row_is_named_and_counts_once_it_is_mended(monitor, inbox, bad):
    lines = as_text(forest(40, 1)).splitlines(keepends=True)
    (inbox / "other.csv").write_text("a,b\n0.5,0.5\n")
    (inbox / "out.csv").write_text("".join([*lines[:3], bad + "\n", *lines[4:]]))
    assert (monitor.run(), monitor.run()) == (39, 0)
    assert [each[:17] for each in monitor.unreadable] == ["other.csv (The cl", "in out.csv, row 4"]
    (inbox / "out.csv").write_text("".join(lines))
    assert (monitor.run(), monitor.record()["id"].iloc[-1], len(monitor.unreadable)) == (1, "out.csv#2", 1)


def test_columns_in_another_order_and_logits_give_the_same_sets(monitor, inbox, threshold):
    rows = smooth(90, 1)
    rows[:30][["eel", "cat", "dog"]].to_csv(inbox / "a.csv", index=False)
    with (inbox / "a.csv").open("a") as file:
        rows[30:60].to_csv(file, index=False)
    np.savez(inbox / "b.npz", logits=np.log(rows[60:]))
    assert monitor.run() == 90
    wanted = [list(np.flatnonzero(row)) for row in rows.to_numpy() >= threshold]
    assert [sorted(row) for row in monitor.record()["indices"]] == wanted
    file, size = monitor.inbox.to_audit([0])
    assert (size, np.stack(pd.read_parquet(file)["probabilities"])) == (90, pytest.approx(rows.to_numpy()))


@pytest.mark.parametrize(
    ("module", "survives"), [(tables, "write_roster"), (ledger, "write_state"), (ledger, "write_atomically")]
)
def test_a_run_that_dies_loses_and_doubles_nothing(monitor, inbox, monkeypatch, module, survives):
    write = getattr(module, survives)

    def write_and_die(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    append(inbox / "out.csv", constant(300, 1))
    with monkeypatch.context() as patch:
        patch.setattr(module, survives, write_and_die)
        with pytest.raises(KeyboardInterrupt):
            monitor.run()
    (inbox / "out.csv").rename(inbox / "moved.csv")
    monitor.run()
    assert monitor.record()["id"].tolist() == [f"out.csv#{row}" for row in range(300)]


def test_labels_in_a_column_count_when_they_are_filled_in_and_after_their_file_has_gone(monitor, inbox):
    rows = constant(5, 1)[["eel", "dog", "cat"]]
    rows.assign(label="", customer=list("vwxyz")).to_csv(inbox / "out.csv", index=False)
    assert (monitor.run(), monitor.coverage()) == (5, (0, 0))
    rows.assign(label=["cat", "dog", "NA", "Cat", "cow"]).to_csv(inbox / "out.csv", index=False)
    with pytest.warns(eacp.EacpWarning, match=r"out.csv: label 'cow' is no class .*row 6"):
        assert (monitor.run(), monitor.coverage()) == (0, (2, 3))
    (inbox / "out.csv").unlink()
    assert (monitor.run(), monitor.coverage(), monitor.inbox.labels().may_be_chosen) == (0, (2, 3), True)


def test_later_labels_are_joined_by_id_and_an_id_that_repeats_needs_its_file(monitor, inbox):
    constant(3, 1).assign(name=list("xyz"), id=[1, 2, 3]).to_csv(inbox / "a.csv", index=False)
    constant(3, 1).rename(columns={"cat": "dog", "dog": "cat"}).assign(id=[2, 3, 4]).to_csv(
        inbox / "b.csv", index=False
    )
    append(inbox / "c.csv", constant(2, 1))
    assert (monitor.run(), monitor.unreadable) == (8, [])
    (inbox / "labels.csv").write_text(
        "file,id,label\n,1,eel\n,2,cat\nb.csv,3,dog\na.csv,3,dog\n,9,cat\nc.csv,1,cat\n,1,cat\n"
    )
    with pytest.warns(eacp.EacpWarning, match=r"line 3 \('2': 2 rows have that id.* line 6 \('9': no row so far"):
        assert (monitor.run(), monitor.coverage()) == (0, (3, 4))


def test_rows_of_no_class_count_towards_no_coverage(monitor, inbox):
    constant(6, 1).assign(id=list("uvwxyz"), label=["cat", "dog", "other", "", "", "eel"]).to_csv(
        inbox / "a.csv", index=False
    )
    monitor.run()
    with pytest.warns(eacp.EacpWarning, match="none_labels"):
        count, _ = Count({}, [], []).extended(monitor.inbox.labels().outcomes, 0.85)
    (inbox / "labels.csv").write_text("id,label\nx,other\nz,other\n")
    (inbox / "spot-check.csv").write_text("id,label\ny,Other\n")
    told = Monitor(**monitor.settings.model_dump() | {"none_labels": ["other"]})
    assert (told.run(), told.coverage(), len(told.inbox.labels().of_no_class)) == (0, (1, 2), 4)
    assert (len(count.running), len(count.without(told.inbox.labels().of_no_class).running)) == (3, 2)


@pytest.mark.filterwarnings("error::eacp.EacpWarning")
def test_the_sheets_of_audits_are_not_taken_for_tables(monitor, inbox):
    for name in ("to-label.csv", "to-label-2.csv", "sets-0a1b2c-to-label.csv"):
        (inbox / name).write_text("id,label\nx,cat\n")
    constant(6, 1).to_csv(inbox / "rows-to-label.csv", index=False)
    assert monitor.run() == 6


def test_the_sheet_names_rows_that_have_no_id(monitor, inbox):
    append(inbox / "out.csv", constant(50, 1))
    monitor.run()
    sheet = inbox / "spot-check.csv"
    assert sampling.top_up(sheet, monitor.ledger, [0], 3, ()) == 3
    pd.read_csv(sheet).assign(label=["cat", "cat", "eel"]).to_csv(sheet, index=False)
    assert (monitor.run(), monitor.unreadable, monitor.coverage()) == (0, [], (2, 3))
    assert not monitor.inbox.labels().may_be_chosen


@pytest.fixture
def text_monitor(inbox, tmp_path):
    calibration = texts.write_texts(tmp_path / "clean.csv", texts.make_texts(99))
    model = texts.save_text_model(tmp_path / "model")
    return Monitor(folder=str(inbox), model=model, calibration=str(calibration), method="topk", precision="fp32")


@pytest.mark.slow
def test_texts_are_handled_once_and_whole(text_monitor, inbox):
    typed = ["good", 'very, "very"\nbad\n\nfilm', "good", "", "NA", "映画 хорошо", "good"]
    content = (
        pd.DataFrame({"text": typed, "label": ["positive", "", "Negative", "NA", *[""] * 3]})
        .to_csv(index=False)
        .encode()
    )
    for end in [*range(0, len(content), 3), len(content)]:
        (inbox / "chat.csv").write_bytes(content[:end])
        text_monitor.run()
        assert text_monitor.unreadable == [], content[:end]
    record = text_monitor.record()
    assert record["input_text"].tolist() == typed
    assert [row[0] for row in record["indices"]] == texts.own_logits(typed).argmax(axis=1).tolist()
    assert text_monitor.coverage() == ((2 in record["indices"].iloc[0]) + (0 in record["indices"].iloc[2]), 2)

    (inbox / "chat.csv").rename(inbox / "chat.csv.1")
    (inbox / "chat.csv").write_text('text\ngood\nnot, quoted\n"a" b\nfine\n')
    (inbox / "b.jsonl").write_text('{"id": 7, "text": "pan"}\n{"text": ["a"]}\n{"id": 7, "text": "bad"}\n{"te')
    (inbox / "c.tsv").write_text('id\ttext\nx\t"poor\ny\tthe film\n')
    (inbox / "d.csv").write_text("a,b\n1,2\n")
    assert text_monitor.run() == 6
    assert sorted(text_monitor.record()["input_text"][-6:]) == ['"poor', "bad", "fine", "good", "pan", "the film"]
    assert sorted(each[:15] for each in text_monitor.unreadable) == [
        "d.csv (d.csv ha",
        "in b.jsonl, row",
        "in chat.csv, ro",
    ]
    assert any("its columns are 'a', 'b'" in each and "text_column" in each for each in text_monitor.unreadable)

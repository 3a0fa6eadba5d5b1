import csv
import errno
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest.mock import Mock

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from PIL import Image
from safetensors.torch import save_file

from eacp import EacpError
from eacp.inference.cached import image_batches as decoders
from eacp.inference.cached.filling import cache_pass
from eacp.models import preprocessing
from eacp.models.hardware import Hardware
from eacp.store import upkeep
from eacp.store.entry import Entry


def run(plan, workers=0):
    return cache_pass(plan, Hardware("cpu", plan.precision, workers))


def table(cached):
    return pd.read_parquet(Entry(cached.key).folder).set_index("id")


def logits(cached):
    return np.stack(table(cached).logits)


def flip_a_byte(path, where=0.5):
    content = bytearray(path.read_bytes())
    content[int(len(content) * where)] ^= 0xFF
    path.write_bytes(content)


@pytest.fixture
def forbid_loading(monkeypatch):
    return lambda: monkeypatch.setattr("eacp.models.cards._load", lambda *_: pytest.fail("the weights were loaded"))


@pytest.mark.parametrize("workers", [0, 2])
def test_each_row_holds_its_images_outputs(plan, photos, make_network, workers):
    rows = table(run(plan(), workers))
    listed = list(csv.DictReader((photos / "labels.csv").read_text().splitlines()))
    assert rows.label.to_dict() == {row["file"]: int(row["label"]) for row in listed}
    inputs = torch.tensor(np.stack([Image.open(photos / file) for file in rows.index])).permute(0, 3, 1, 2) / 255
    with torch.no_grad():
        np.testing.assert_allclose(np.stack(rows.logits), make_network()(inputs), atol=1e-4)
        np.testing.assert_allclose(np.stack(rows.features), make_network()[:-1](inputs), atol=1e-4)


@pytest.mark.parametrize(("share_of_disk", "decodings"), [(0.25, 49), (0, 98)])
def test_two_passes_decode_each_image_once_if_there_is_room(plan, monkeypatch, share_of_disk, decodings):
    wanted = logits(alone := run(plan("eta")))
    Entry(alone.key).remove()
    decoders._latest.cache_clear()
    monkeypatch.setattr("eacp.store.spool.MOST_OF_FREE_DISK", share_of_disk)
    monkeypatch.setattr(preprocessing, "decode", decode := Mock(wraps=preprocessing.decode))
    _, adapted = (run(replace(plan(adapter), shares_pictures=True)) for adapter in ("none", "eta"))
    assert decode.call_count == decodings
    assert np.array_equal(logits(adapted), wanted)


def test_other_tools_read_an_entry(plan):
    cached = run(plan("eta"))
    files = str(Entry(cached.key).folder / "*.parquet")
    assert np.array_equal(pl.read_parquet(files)["logits"].to_list(), logits(cached))
    found = duckdb.execute("select id, logits from read_parquet(?) order by id", [files]).fetchall()
    assert np.array_equal([row[1] for row in found], np.stack(table(cached).sort_index().logits))


@pytest.mark.parametrize("adapter", ["none", "eta"])
def test_corrected_labels_and_renamed_files_need_no_network(plan, photos, forbid_loading, adapter):
    first = run(plan(adapter))
    before = table(first)
    forbid_loading()
    (photos / "000.png").rename(photos / "renamed.png")
    header, _, *rest = (photos / "labels.csv").read_text().splitlines()
    corrected = (before.label["000.png"] + 1) % 10
    (photos / "labels.csv").write_text("\n".join([header, *rest, f"renamed.png,{corrected}"]))

    again = run(plan(adapter))
    assert (again.key, again.rows_computed, again.counts) == (first.key, 0, first.counts)
    assert table(again).label["renamed.png"] == corrected
    assert np.array_equal(table(again).logits["renamed.png"], before.logits["000.png"])


def test_a_changed_image_or_weight_file_misses(plan, photos, tmp_path, make_network, monkeypatch):
    monkeypatch.setattr("eacp.store.index.SETTLING_NANOSECONDS", 0)
    keys = [run(plan()).key]
    Image.new("RGB", (48, 24)).save(photos / "000.png")
    keys.append(run(plan()).key)
    weights = tmp_path / "weights.safetensors"
    stat = weights.stat()
    save_file(make_network(seed=1).state_dict(), tmp_path / "other")
    weights.write_bytes((tmp_path / "other").read_bytes())
    os.utime(weights, ns=(stat.st_atime_ns, stat.st_mtime_ns))  # same size, place and time
    keys.append(run(plan()).key)
    assert len(set(keys)) == 3


def test_the_key_holds_just_what_determines_the_logits(plan):
    def recipe(*arguments, **keywords):
        planned = plan(*arguments, **keywords)
        return json.dumps(planned.recipe(planned.data.images()))

    changes = [
        {},
        {"batch_size": 4},
        {"shuffle_seed": 1},
        {"shuffle_seed": None},
        {"momentum": 0},
        {"predict": "after_pass"},
    ]
    assert len({recipe(**change) for change in changes}) == 1
    assert len({recipe("eta", **change) for change in changes}) == len(changes)
    assert recipe("bn", momentum=0) == recipe("bn") != recipe("bn", batch_size=4)
    assert recipe(precision="bf16") != recipe()


def test_an_image_that_changes_during_a_run_is_not_cached_under_the_old_key(plan, photos):
    planned = plan()
    Image.new("RGB", (48, 24)).save(photos / "000.png")
    with pytest.raises(EacpError, match=r"000\.png changed during this run"):
        run(planned)


@pytest.mark.parametrize("workers", [0, 1])
def test_an_unreadable_image_is_named(plan, photos, workers):
    (photos / "007.png").write_text("<html>")
    with pytest.raises(EacpError, match=r"^Cannot read the image .*007\.png"):
        run(plan(), workers)


def test_logits_that_overflow_are_not_cached(plan, tmp_path, make_network):
    weights = make_network().state_dict()
    next(iter(weights.values())).fill_(torch.nan)
    save_file(weights, tmp_path / "weights.safetensors")
    with pytest.raises(EacpError, match="NaN"):
        run(plan())
    assert not list(Entry.all()[0].folder.glob("*.parquet"))


KILLED_RUN = """
import contextlib, os, pickle, signal, sys
import eacp.inference.cached.passes
from eacp.models.hardware import Hardware
from eacp.inference.cached.filling import cache_pass

eacp.inference.cached.passes.FEWEST_SHARD_ROWS = 16
plan, batches = pickle.load(sys.stdin.buffer)
countdown = iter(range(batches - 1, -1, -1))
die_in_time = lambda images: next(countdown) or os.kill(os.getpid(), signal.SIGKILL)
cache_pass(plan, Hardware("cpu", "fp32", 0), lambda *_: contextlib.nullcontext(die_in_time))
"""


@pytest.mark.parametrize(
    ("adapter", "predict", "batches", "rows_left"),
    [
        ("none", "after_step", 5, 17),
        ("eta", "after_step", 5, 17),
        ("bn", "after_pass", 5, 17),
        ("eta", "after_pass", 5, 49),
        ("eta", "after_pass", 10, 33),
    ],
)
def test_a_killed_pass_resumes_and_ends_as_an_undisturbed_one(plan, adapter, predict, batches, rows_left):
    planned = plan(adapter, predict=predict)
    undisturbed = run(planned)
    wanted = logits(undisturbed)
    assert adapter != "eta" or undisturbed.counts["used"] > 16
    shutil.rmtree(Entry(undisturbed.key).folder)

    killed = subprocess.run([sys.executable, "-c", KILLED_RUN], input=pickle.dumps((planned, batches)))
    assert killed.returncode == -signal.SIGKILL
    assert [overview.status for overview in upkeep.survey()] == ["unfinished"]
    resumed = run(planned)
    assert (resumed.rows_computed, resumed.counts) == (rows_left, undisturbed.counts)
    assert np.array_equal(logits(resumed), wanted)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_byte,
        lambda path: flip_a_byte(path, 0.005),
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        lambda path: path.write_bytes(b""),
        lambda path: shutil.copy(path.with_name("part-00000.parquet"), path),
    ],
)
@pytest.mark.parametrize(("adapter", "rows_again"), [("none", 16), ("eta", 33)])
def test_a_damaged_shard_is_found_and_made_again(plan, damage, adapter, rows_again):
    first = run(plan(adapter))
    wanted, path = logits(first), Entry(first.key).shard_path(1)
    damage(path)
    assert upkeep.damaged_files(*upkeep.survey()) == [path]
    assert run(plan(adapter)).rows_computed == rows_again
    assert np.array_equal(logits(first), wanted)


def test_a_damaged_state_sends_the_pass_further_back(plan):
    first = run(plan("eta"))
    wanted, entry = logits(first), Entry(first.key)
    entry.shard_path(2).unlink()
    flip_a_byte(entry.state_path(1), 0.9)
    assert run(plan("eta")).rows_computed == 33
    assert np.array_equal(logits(first), wanted)


def test_two_runs_at_once_compute_an_entry_once(plan):
    with ThreadPoolExecutor() as pool:
        assert sorted(cached.rows_computed for cached in pool.map(run, [plan("eta")] * 2)) == [0, 49]


def test_a_full_disk_is_explained_and_leaves_the_cache_sound(plan, monkeypatch):
    planned, writes = plan(), iter(range(3))

    def fill_up(descriptor):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(EacpError, match="is full"):
            run(planned)
    names = sorted(path.name for path in Entry.all()[0].folder.iterdir())
    assert names == ["_entry.json", "part-00000.parquet", "part-00001.parquet"]
    assert run(planned).rows_computed == 17


def test_an_entry_of_a_newer_format_is_left_alone(plan):
    entry = Entry(run(plan()).key)
    entry.description_path.write_text('{"version": 2}')
    with pytest.raises(EacpError, match="Upgrade eacp"):
        run(plan())
    assert not list(upkeep.prune(lambda overview: False))
    assert entry.description_path.read_text() == '{"version": 2}'


def test_pruning_spares_sound_files_and_entries_in_use(plan):
    frozen, adapted = (Entry(run(plan(adapter)).key) for adapter in ("none", "eta"))
    flip_a_byte(frozen.shard_path(0))
    assert [removal.path for removal in upkeep.prune(lambda overview: False)] == [frozen.shard_path(0)]
    assert len(list(upkeep.prune(lambda overview: True, dry_run=True))) == 2
    with adapted.lock():
        assert [removal.path for removal in upkeep.prune(lambda overview: True)] == [frozen.folder]
    assert Entry.all() == [adapted]

"""An entry without the mark of exact fp32 may have been made on a GPU that rounded its convolutions to TF32."""

import json
import shutil
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import torch

from eacp.inference.cached.filling import cache_pass
from eacp.models.hardware import Hardware
from eacp.store.entry import Entry

PASSES = [("none", {}), ("bn", {}), ("eta", {}), ("tent", {"predict": "after_pass"})]


def run(plan):
    return cache_pass(plan, Hardware("cpu", "fp32", 0))


def logits(cached):
    return np.stack(pd.read_parquet(Entry(cached.key).folder).logits)


def unmark(cached):
    path = Entry(cached.key).description_path
    stored = json.loads(path.read_text())
    del stored["recipe"]["tf32"]
    path.write_text(json.dumps(stored))


def to_tf32(values):
    """Rounded to 10 bits of mantissa, of the 23."""
    rounded = ((values.detach().contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)
    return values + (rounded - values.detach())


@contextmanager
def in_tf32():
    exact = torch.nn.functional.conv2d
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("eacp.inference.cached.runner.sped_up", lambda model, *_, **__: model)
        patch.setattr("torch.nn.functional.conv2d", lambda x, w, *rest: exact(to_tf32(x), to_tf32(w), *rest))
        yield


@pytest.mark.parametrize(("adapter", "settings"), PASSES)
def test_an_entry_in_true_fp32_is_tried_once_and_kept(plan, adapter, settings, monkeypatch):
    unmark(run(planned := plan(adapter, **settings)))
    assert run(planned).rows_computed == 0
    monkeypatch.setattr("eacp.inference.cached.runner.Runner", lambda *_: pytest.fail("tried again"))
    assert run(planned).rows_computed == 0


@pytest.mark.parametrize("kept_shards", [0, 2])
@pytest.mark.parametrize(("adapter", "settings"), PASSES)
def test_an_entry_that_is_wholly_or_partly_in_tf32_is_made_again(plan, adapter, settings, kept_shards):
    wanted = logits(exact := run(planned := plan(adapter, **settings)))
    for shard in range(kept_shards, exact.n_shards):
        Entry(exact.key).shard_path(shard).unlink()
    with in_tf32():
        rounded = run(planned)
    unmark(rounded)
    assert not np.array_equal(logits(rounded), wanted)
    assert np.array_equal(logits(run(planned)), wanted)


def test_an_entry_in_tf32_lends_no_rows_to_a_grown_folder(plan, photos, make_photos, tmp_path):
    with in_tf32():
        unmark(run(plan()))
    shutil.copy(make_photos(tmp_path / "more", 1, seed=9) / "000.png", photos / "new.png")
    (photos / "labels.csv").unlink()
    assert run(plan()).rows_computed == 50

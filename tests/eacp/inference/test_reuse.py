import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from eacp.inference.cached.filling import cache_pass
from eacp.models.hardware import Hardware
from eacp.store.entry import Entry


def run(plan):
    return cache_pass(plan, Hardware("cpu", plan.precision, 0))


@pytest.fixture
def grow(photos, make_photos, tmp_path):
    def add(count):
        (photos / "labels.csv").unlink()
        for path in make_photos(tmp_path / "more", count, seed=7, labelled=False).iterdir():
            shutil.move(path, photos / f"new-{path.name}")

    return add


def test_a_frozen_model_sees_only_the_new_images(plan, photos, grow, probabilities_of):
    run(plan())
    grow(10)
    (photos / "003.png").unlink()
    grown = run(plan())
    assert grown.rows_computed == 10
    logits = np.stack(pd.read_parquet(Entry(grown.key).folder).sort_values("id").logits)
    np.testing.assert_allclose(softmax(logits, axis=1), probabilities_of(photos), atol=1e-4)


def test_no_rows_are_lent_across_precisions_or_to_an_adapter(plan, grow):
    run(plan())
    run(plan("bn"))
    grow(10)
    assert [run(each).rows_computed for each in (plan(precision="bf16"), plan("bn"))] == [59, 59]


def test_a_damaged_shard_lends_nothing(plan, grow):
    Entry(run(plan()).key).shard_path(1).write_bytes(b"damaged")
    grow(10)
    assert run(plan()).rows_computed == 10 + 16

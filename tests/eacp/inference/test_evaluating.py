import base64
import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy.special import softmax
from scipy.stats import entropy

from eacp import EacpWarning
from eacp.conformal.rules import rule_settings
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.experiment.measures.cells import evaluate_pass
from eacp.experiment.measures.studies import Request
from eacp.experiment.results import ExampleSet
from eacp.inference.cached.filling import cache_pass
from eacp.inference.cached.references import DataRef
from eacp.models.hardware import Hardware
from eacp.predict.calibration_refs import CalibrationPasses
from eacp.store.entry import Entry

pytestmark = pytest.mark.filterwarnings("ignore:On photos, accuracy:eacp.EacpWarning")  # the labels are random

CPU = Hardware("cpu", "fp32", 0)


@pytest.mark.parametrize(
    ("held", "share_of_disk"), [(10**6, 0.25), (0, 0.25), (0, 0)], ids=["held", "spooled", "reread"]
)
def test_a_quantile_for_each_batch_follows_the_order_of_arrival(plan, monkeypatch, held, share_of_disk):
    monkeypatch.setattr("eacp.store.spool.MOST_OF_FREE_DISK", share_of_disk)
    monkeypatch.setattr("eacp.inference.cached.engine.MOST_HELD_ENTRIES", held)
    cached = cache_pass(plan(shuffle_seed=None), CPU)
    rows = pd.read_parquet(Entry(cached.key).folder).sort_values("id")
    probabilities, labels = softmax(np.stack(rows.logits).astype(float), axis=1), rows.label.to_numpy()
    threshold = np.sort(probabilities[np.arange(49), labels])[24]
    batches = np.split(probabilities, range(8, 49, 8))
    mask = np.vstack([batch * np.quantile(entropy(batch, axis=1), 0.5) ** 2 >= threshold for batch in batches])

    settings = rule_settings("authors", batch_size=8)
    (result,) = evaluate_pass(cached, CalibrationPasses(cached), Request(["ecp2"], [0.5], settings)).results
    assert result.metrics["mean_size"] == pytest.approx(mask.sum(axis=1).mean())
    assert result.metrics["coverage"] == pytest.approx(mask[np.arange(49), labels].mean())
    assert (result.settings["floor"], result.settings["quantile_over"], result.settings["beta"]) == (
        False,
        "batch",
        0.5,
    )


def test_one_failed_rule_does_not_lose_the_others(plan, monkeypatch):
    cached = cache_pass(plan(), CPU)
    monkeypatch.setattr("eacp.conformal.rules.ecp.entropy_quantiles", lambda *_: 1 / 0)
    results = evaluate_pass(cached, CalibrationPasses(cached), Request(["ecp2", "splitcp"], [0.1])).results
    assert [result.error for result in results] == ["ZeroDivisionError: division by zero", None]
    assert results[1].metrics["coverage"] == pytest.approx(45 / 49)


def test_a_shift_at_chance_draws_a_warning(plan):
    cached = cache_pass(plan(), CPU)
    with pytest.warns(EacpWarning, match="On photos, accuracy is .* chance is 10.0%"):
        evaluate_pass(cached, CalibrationPasses(cached), Request(["splitcp"], [0.1]))


def test_an_example_shows_its_own_picture_label_and_set(plan, photos):
    cached = cache_pass(plan(), CPU)
    rows = pd.read_parquet(Entry(cached.key).folder)
    probabilities = softmax(np.stack(rows.logits).astype(float), axis=1)
    threshold = np.sort(probabilities[np.arange(49), rows.label])[39]
    pictures = np.stack([Image.open(photos / name) for name in rows.id]).astype(int)
    examples = evaluate_pass(cached, CalibrationPasses(cached), Request(["splitcp"], [0.8], examples=9)).examples
    assert len(examples) == 9
    for example in examples:
        shown = np.asarray(Image.open(io.BytesIO(base64.b64decode(example.jpeg))))
        row = np.abs(pictures - shown).sum(axis=(1, 2, 3)).argmin()
        members = [str(index) for index in np.argsort(-probabilities[row]) if probabilities[row, index] >= threshold]
        assert example.label == str(rows.label[row])
        assert example.sets == {"splitcp": ExampleSet(len(members), members[:4], example.label in members)}


def test_eata_is_keyed_by_its_clean_data_and_learns_from_it_once(plan, make_photos, tmp_path, monkeypatch):
    other = DataSource(str(make_photos(tmp_path / "other", 20, seed=5))).read(TableSettings()).with_digests()
    eata = plan("eata")
    keys = {cache_pass(replace(eata, clean=clean), CPU).key for clean in (eata.data, DataRef.of(other))}
    assert len(keys) == 2
    monkeypatch.delattr("eacp.inference.cached.runner.estimate_fisher")
    assert cache_pass(replace(eata, clean=eata.data, data=DataRef.of(other)), CPU).rows_computed == 20

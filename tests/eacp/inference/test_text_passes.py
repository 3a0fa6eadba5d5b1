import numpy as np
import pytest
import torch

from eacp.adaptation.settings import AdapterSettings
from eacp.data.textset import TextSet
from eacp.inference.cached.engine import open_pass
from eacp.inference.cached.filling import cache_pass
from eacp.inference.cached.passes import Pass
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.models.hardware import Hardware
from eacp.store.entry import Entry
from tests.support.texts import make_texts, own_logits, save_text_model, tiny_bert, tiny_tokenizer

pytest.importorskip("transformers")

CPU, RATE = Hardware("cpu", "fp32", 0), 0.05


def listed(texts):
    return TextSet.of("texts", "", [*map(str, range(len(texts)))], texts)


@pytest.fixture
def run(tmp_path, home, monkeypatch):
    """Gives the pass, and its logits in the texts' order."""
    monkeypatch.setattr("eacp.inference.cached.passes.FEWEST_SHARD_ROWS", 16)
    model = ModelRef.fetch("tiny", save_text_model(tmp_path / "model"))

    def run(texts, adapter="none"):
        settings = AdapterSettings(learning_rate=RATE, predict="before_step")
        cached = cache_pass(Pass(model, DataRef.of(listed(texts)), "fp32", 8, 0, adapter, settings), CPU)
        outputs = open_pass(cached).outputs
        return cached, np.concatenate(list(outputs.read_chunks()))[outputs.data_order()]

    return run


def test_tent_learns_from_shuffled_batches_as_a_plain_loop_does(run):
    texts, model, tokenizer = sorted(make_texts(40), key=len), tiny_bert(), tiny_tokenizer()
    norms = [weight for name, weight in model.named_parameters() if "LayerNorm" in name]
    optimiser, expected = torch.optim.SGD(norms, RATE, momentum=0.9), np.empty((40, 3))
    batches = np.reshape(listed(texts).arrival(0), (5, 8))
    assert np.ptp(batches, axis=1).min() > 15, "each batch mixes short texts and long"
    for rows in batches:
        logits = model(**tokenizer([texts[row] for row in rows], padding=True, return_tensors="pt")).logits
        expected[rows] = logits.detach()
        optimiser.zero_grad()
        torch.distributions.Categorical(logits=logits).entropy().mean().backward()
        optimiser.step()
    assert np.abs(expected - own_logits(texts)).max() > 0.1
    np.testing.assert_allclose(run(texts, "tent")[1], expected, atol=2e-3)


def test_the_copies_of_a_text_do_not_arrive_together():
    places = np.argsort(listed(["hi"] * 50 + make_texts(50)).arrival(0))[:50]
    assert np.ptp(places) > 80


@pytest.mark.parametrize(("adapter", "rows_again"), [("none", 16), ("tent", 33)])
def test_a_pass_resumes_and_ends_as_an_undisturbed_one(run, adapter, rows_again):
    first, wanted = run(texts := make_texts(49), adapter)
    Entry(first.key).shard_path(1).unlink()
    resumed, logits = run(texts, adapter)
    assert resumed.rows_computed == rows_again
    assert np.array_equal(logits, wanted)


def test_only_the_new_texts_of_a_grown_table_are_run(run):
    texts = make_texts(40)
    run(texts[:30])
    grown, logits = run(texts := [*texts, *texts[:5], texts[-1]])
    assert grown.rows_computed == 11
    np.testing.assert_allclose(logits, own_logits(texts), atol=1e-4)

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import entropy

from eacp import EacpWarning
from eacp.conformal.rules.settings import RuleSettings
from eacp.evaluation import calibrate_pass, evaluate_pass
from eacp.models.hardware import Hardware
from eacp.passes.caching import cache_pass
from eacp.store.entry import Entry

pytestmark = pytest.mark.filterwarnings("ignore:On photos, accuracy:eacp.EacpWarning")  # the labels are random

CPU = Hardware("cpu", "fp32", 0)


@pytest.mark.parametrize("held", [0, 10**6])
def test_a_quantile_for_each_batch_follows_the_order_of_arrival(plan, monkeypatch, held):
    monkeypatch.setattr("eacp.passes.opening.MOST_HELD_ENTRIES", held)
    cached = cache_pass(plan(shuffle_seed=None), CPU)
    rows = pd.read_parquet(Entry(cached.key).folder).sort_values("id")
    probabilities, labels = softmax(np.stack(rows.logits).astype(float), axis=1), rows.label.to_numpy()
    threshold = np.sort(probabilities[np.arange(49), labels])[24]
    batches = np.split(probabilities, range(8, 49, 8))
    mask = np.vstack([batch * np.quantile(entropy(batch, axis=1), 0.5) ** 2 >= threshold for batch in batches])

    settings = RuleSettings.under("authors", batch_size=8)
    (result,) = evaluate_pass(cached, calibrate_pass(cached, [0.5], allow_chance=True), ["ecp2"], settings)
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
    results = evaluate_pass(
        cached, calibrate_pass(cached, [0.1], allow_chance=True), ["ecp2", "splitcp"], RuleSettings()
    )
    assert [result.error for result in results] == ["ZeroDivisionError: division by zero", None]
    assert results[1].metrics["coverage"] == pytest.approx(45 / 49)


def test_a_shift_at_chance_draws_a_warning(plan):
    cached = cache_pass(plan(), CPU)
    with pytest.warns(EacpWarning, match="On photos, accuracy is .* chance is 10.0%"):
        evaluate_pass(cached, [], ["splitcp"], RuleSettings())

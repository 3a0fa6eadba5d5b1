import numpy as np
import pytest

import eacp
from eacp.conformal.outputs import in_order


@pytest.mark.parametrize("rule", ["ecp2", "aps", "auto"])
def test_the_number_of_threads_changes_nothing(rule, monkeypatch):
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(600, 50)) * np.repeat([5, 2], 300)[:, None]
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    monkeypatch.setattr("eacp.conformal.outputs.BLOCK_ENTRIES", 500)

    def predict(threads):
        monkeypatch.setattr("eacp.conformal.outputs.thread_count", lambda: threads)
        sets = eacp.calibrate(logits[:300], labels[:300]).predict(logits[300:], rule)
        return sets.mask.tolist(), sets.estimated_coverage

    assert predict(1) == predict(4)


def test_only_a_few_items_are_taken_ahead():
    items = iter(range(100))
    assert next(in_order(str, items, threads=2)) == "0"
    assert next(items) == 5

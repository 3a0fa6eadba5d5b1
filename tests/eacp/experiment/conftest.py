import numpy as np
import pytest

from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.inference.cached.passes import CachedPass, Pass
from eacp.inference.cached.references import DataRef, ModelRef


@pytest.fixture(scope="session")
def simulate():
    """A model whose probabilities are right; a smaller scale makes it less sure."""

    def make(rows, scale, seed):
        rng = np.random.default_rng(seed)
        logits = rng.normal(size=(rows, 30)) * scale
        return logits, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)

    return make


@pytest.fixture
def saved(tmp_path):
    def save(name, logits, labels=None, **more):
        np.savez(tmp_path / f"{name}.npz", logits=logits, **more, **({} if labels is None else {"labels": labels}))
        data = DataRef.of(DataSource(name, str(tmp_path / f"{name}.npz")).read(TableSettings()).with_digests())
        return CachedPass(Pass(ModelRef.of("model", data.classes()), data, "fp32"))

    return save

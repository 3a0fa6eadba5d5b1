import pytest

from eacp.adaptation.settings import AdapterSettings
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.inference.cached.passes import Pass
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.models.cards import make_card
from eacp.models.names import parse_model


@pytest.fixture
def photos(tmp_path, make_photos):
    return make_photos(tmp_path / "photos", 49)


@pytest.fixture
def plan(model_name, photos, monkeypatch):
    """Plans a pass of four shards, the last of one image, over the files as they are now."""
    monkeypatch.setattr("eacp.inference.cached.passes.FEWEST_SHARD_ROWS", 16)

    def make(adapter="none", precision="fp32", batch_size=8, shuffle_seed=0, **settings):
        card = make_card(parse_model(model_name))
        model = ModelRef.of("net", card.classes, card)
        data = DataRef.of(DataSource("photos", str(photos)).read(TableSettings()).with_digests())
        return Pass(
            model,
            data,
            precision,
            batch_size,
            shuffle_seed,
            adapter,
            AdapterSettings(**{"learning_rate": 0.02} | settings),
        )

    return make

from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from eacp.conformal.rules import rule_settings
from eacp.data.corruptions import corrupt
from eacp.data.streams import StreamSource
from eacp.data.tables.columns import TableSettings
from eacp.experiment.measures.cells import evaluate_pass
from eacp.experiment.measures.studies import Request
from eacp.inference.cached.filling import cache_pass
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.models.cards import make_card
from eacp.models.hardware import Hardware
from eacp.models.names import parse_model
from eacp.predict.calibration_refs import CalibrationPasses

CPU = Hardware("cpu", "fp32", 0)


@pytest.fixture
def plans(plan, photos, tmp_path, corruptible_network):
    """For calibration, and for a stream of 320 draws from 49 photos."""
    card = make_card(parse_model(str(tmp_path / "net.yaml")))
    clean = replace(plan(), model=ModelRef.of("net", card.classes, card), batch_size=32)
    stream = StreamSource(str(photos), "0x4 5x4 0x2", "contrast", None, 32, None, 0).read(TableSettings())
    return clean, replace(clean, data=DataRef.of(stream.with_digests()), shuffle_seed=None)


def inputs_of(images):
    pictures = [Image.open(images.path(row)).resize((48, 32), Image.BILINEAR) for row in range(len(images))]
    for row, (corruption, severity) in enumerate(images.row_conditions):
        pictures[row] = corrupt(pictures[row], corruption, severity, "") if severity else pictures[row]
    return torch.tensor(np.stack(pictures)).permute(0, 3, 1, 2) / 255


@pytest.mark.parametrize("adapter", ["none", "tent"])
def test_a_stream_gives_the_figures_of_a_plain_loop(plans, corruptible_network, adapter):
    clean, stream = plans[0].data.images(), plans[1].data.images()
    model = corruptible_network
    at_calibration = torch.distributions.Categorical(logits=model(inputs_of(clean)).detach().double())
    threshold = at_calibration.probs[range(49), list(map(int, clean.labels))].sort().values[24]
    u, sets = at_calibration.entropy().quantile(0.75), []
    norms = [p for layer in model.modules() if isinstance(layer, torch.nn.BatchNorm2d) for p in layer.parameters()]
    optimiser = torch.optim.SGD(norms, lr=0.02, momentum=0.9)
    for batch in inputs_of(stream).split(32):
        if adapter == "tent":  # never reset
            optimiser.zero_grad()
            torch.distributions.Categorical(logits=model.train()(batch)).entropy().mean().backward()
            optimiser.step()
        seen = torch.distributions.Categorical(logits=model(batch).detach().double())
        u = u + 0.5 * (seen.entropy() > u).double().mean() - 0.5 * (seen.entropy() < u).double().mean()
        sets.append(seen.probs * u.clamp(min=0) ** 2 >= threshold)
    mask = torch.cat(sets).numpy()
    covered, sizes = mask[range(320), list(map(int, stream.labels))], mask.sum(axis=1)
    windows = [slice(start, start + 128) for start in (0, 64, 128, 192)]

    cached = cache_pass(replace(plans[1], adapter=adapter), CPU)
    request = Request(["ecp2"], [0.5], rule_settings("authors", quantile_over="online"), examples=2)
    findings = evaluate_pass(cached, CalibrationPasses(cache_pass(plans[0], CPU)), request)
    (result,) = findings.results
    assert 1 < sizes.mean() < 9
    assert result.series["images"] == [128, 192, 256, 320]
    assert result.series["severity"] == [0, 2.5, 5, 2.5]
    assert result.series["coverage"] == pytest.approx([covered[window].mean() for window in windows], abs=0.01)
    assert result.metrics["lce"] == pytest.approx(max(0.5 - covered[window].mean() for window in windows), abs=0.01)
    assert result.metrics["lss"] == pytest.approx(max(sizes[window].mean() for window in windows), abs=0.03)
    assert result.metrics["mean_size"] == pytest.approx(sizes.mean(), abs=0.03)
    assert cached.rows_computed == (
        320 if adapter == "tent" else len(set(zip(stream.ids, map(tuple, stream.row_conditions), strict=True)))
    )
    assert len(findings.examples) == 2

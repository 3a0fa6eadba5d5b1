import copy
import csv
import math

import numpy as np
import pytest
import timm
import torch
from PIL import Image
from torch import nn

from eacp import EacpError, EacpWarning
from eacp.adaptation import report_counts
from eacp.adaptation.base import run_batch
from eacp.adaptation.eta import Eta
from eacp.adaptation.settings import AdapterSettings
from eacp.models.hardware import Hardware
from eacp.models.network import Network


def make_eta(model, n_classes=10, precision="fp32", **settings):
    network = Network(copy.deepcopy(model), Hardware("cpu", precision, 0))
    return Eta(network, AdapterSettings(**settings).resolve(n_classes, "default"))


def batch(seed, rows=16, width=8):
    return torch.randn(rows, width, generator=torch.Generator().manual_seed(seed))


def around(norm):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 8), norm, nn.Dropout(0.5), nn.Linear(8, 10))
    with torch.no_grad():
        model[-1].weight *= 10
    return model


@pytest.mark.slow
def test_it_matches_the_authors_class(shared_data):
    golden = np.load(shared_data / "eta_golden.npz")
    model = timm.create_model("resnet18.a1_in1k", pretrained=True)
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    folder = shared_data / "photos" / "test"
    rows = list(csv.DictReader((folder / "labels.csv").read_text().splitlines()))[:128]
    images = torch.stack([transform(Image.open(folder / row["file"]).convert("RGB")) for row in rows])

    eta = make_eta(model, n_classes=1000)
    for step, inputs in enumerate(images.split(32), start=1):
        logits = run_batch(eta, inputs, learn=True).logits.numpy()
        assert np.abs(logits - golden["logits"][32 * (step - 1) : 32 * step]).max() < 0.02
        assert eta.counts["reliable"] == golden["reliable"][:step].sum()
        assert eta.counts["used"] == golden["used"][:step].sum()
    assert list(eta.descent.parameters) == list(golden["names"])
    change = torch.cat([value - model.get_parameter(name) for name, value in eta.descent.parameters.items()])
    assert np.linalg.norm(change.detach().numpy() - golden["change"]) < 0.05 * np.linalg.norm(golden["change"])


@pytest.mark.parametrize("norm", [nn.BatchNorm1d(8), nn.LayerNorm(8), nn.GroupNorm(2, 8)])
def test_the_first_step_is_the_gradient_of_the_weighted_entropy(norm):
    model, margin = around(norm).eval(), 0.4 * math.log(10)
    eta = make_eta(model, learning_rate=0.1)
    eta.step(batch(0))

    norm.train()
    entropy = torch.distributions.Categorical(logits=model(batch(0))).entropy()
    entropy = entropy[entropy < margin]
    assert 0 < len(entropy) < 16
    (entropy * (margin - entropy.detach()).exp()).mean().backward()
    for name, start in model.named_parameters():
        wanted = start - 0.1 * start.grad if name.startswith("1.") else start
        torch.testing.assert_close(eta.network.model.get_parameter(name), wanted)


def test_a_batch_that_passes_no_filter_changes_nothing():
    eta = make_eta(around(nn.LayerNorm(8)), similarity_margin=1e-9)
    assert eta.step(batch(0))[1]
    before = eta.state()
    assert not eta.step(batch(1))[1]
    after = eta.state()
    assert {name for name in before if not np.array_equal(before[name], after[name])} == {
        "count/seen",
        "count/reliable",
    }


def test_a_batch_of_one_falls_back_on_the_stored_statistics():
    model = around(nn.BatchNorm1d(8)).eval()
    eta = make_eta(model, learning_rate=0)
    run_batch(eta, batch(0), learn=True)
    torch.testing.assert_close(run_batch(eta, batch(1, rows=1), learn=True).logits, model(batch(1, rows=1)))


def test_predicting_before_the_step_shows_no_trace_of_it():
    model = around(nn.LayerNorm(8)).eval()
    before, after = (make_eta(model, learning_rate=0.1, predict=when) for when in ("before_step", "after_step"))
    torch.testing.assert_close(run_batch(before, batch(0), learn=True).logits, model(batch(0)))
    torch.testing.assert_close(run_batch(after, batch(0), learn=True).logits, before.network.model(batch(0)))


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
def test_half_precision_takes_nearly_the_same_step(precision):
    exact, rounded = (make_eta(around(nn.LayerNorm(8)), precision=p, entropy_margin=3) for p in ("fp32", precision))
    for eta in (exact, rounded):
        eta.step(batch(0))
    wanted, found = (eta.state()["momentum/1.weight"] for eta in (exact, rounded))
    assert 0 < np.linalg.norm(found - wanted) < 0.1 * np.linalg.norm(wanted)


def test_masked_classes_do_not_poison_the_weights():
    model = around(nn.LayerNorm(8))
    model[-1].bias.data[:3] = -torch.inf
    eta = make_eta(model)
    assert eta.step(batch(0))[1]
    assert eta.network.model[1].weight.isfinite().all()


@pytest.mark.parametrize(
    ("n_classes", "protocol", "margins"),
    [
        (1000, "default", (2.7631, 0.05)),
        (10, "default", (0.9210, 0.5)),
        (4000, "default", (3.3176, 0.05)),
        (10, "authors", (2.7631, 0.05)),
    ],
)
def test_margins(n_classes, protocol, margins):
    settings = AdapterSettings().resolve(n_classes, protocol)
    assert (settings.entropy_margin, settings.similarity_margin) == pytest.approx(margins, abs=1e-4)


@pytest.mark.parametrize(("reliable", "margin"), [(10, "entropy_margin"), (900, "similarity_margin")])
def test_it_warns_when_almost_nothing_passed(reliable, margin):
    with pytest.warns(EacpWarning, match=f"only 10 of 1,000 .*{margin}"):
        report_counts({"seen": 1000, "reliable": reliable, "used": 10}, "eta", "eta")


def test_running_out_of_memory_stops_an_adapter():
    eta = make_eta(around(nn.LayerNorm(8)))
    eta.network.model.register_forward_pre_hook(lambda *_: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(EacpError, match="batch size changes"):
        run_batch(eta, batch(0), learn=True)

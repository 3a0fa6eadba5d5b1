"""What the published sets need between the file and the logits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import timm
import torch
from PIL import Image
from scipy.special import softmax
from scipy.stats import entropy

import stand_ins
from eacp.conformal.rules.base import RuleSettings
from eacp.data.imageset import ImageSet
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.experiment.measures.cells import evaluate_pass
from eacp.experiment.measures.studies import Request
from eacp.inference.cached.filling import cache_pass
from eacp.inference.cached.image_batches import load_batches
from eacp.inference.cached.passes import Pass
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.models.cards import make_card
from eacp.models.hardware import Hardware
from eacp.models.names import parse_model
from eacp.models.sources import torchvision, wilds
from eacp.predict.calibration_refs import CalibrationPasses
from eacp.store.entry import Entry

CPU = Hardware("cpu", "fp32", 0)
RESNET = torchvision.describe("resnet50.IMAGENET1K_V1", [])[1]


def pictures(folder, count, size, **traits):
    names = [stand_ins.picture(folder / f"{row}.png", row, size).name for row in range(count)]
    return ImageSet("data", str(folder), names, None, **traits).with_digests()


def test_imagenet_c_is_not_resized_again(tmp_path):
    images = pictures(tmp_path, 1, (224, 224), framed=True)
    (inputs,) = load_batches(images, [[0]], RESNET, CPU)
    wanted = (np.asarray(Image.open(images.path(0))) / 255 - RESNET.mean) / RESNET.std
    np.testing.assert_allclose(inputs[0].permute(1, 2, 0), wanted, atol=1e-5)


def test_corruptions_depend_on_neither_order_nor_workers(tmp_path):
    images = pictures(tmp_path, 4, (60, 40), corruption="shot_noise", severity=2, on_the_fly=True)
    in_order = torch.cat(list(load_batches(images, [[0, 1, 2, 3]], RESNET, CPU)))
    scattered = torch.cat(list(load_batches(images, [[3], [2, 1], [0]], RESNET, replace(CPU, workers=2))))
    assert torch.equal(in_order, scattered.flip(0))
    assert not torch.equal(
        in_order, next(load_batches(replace(images, corruption_seed=1), [[0, 1, 2, 3]], RESNET, CPU))
    )


def test_rxrx1_standardises_each_image_and_channel(tmp_path):
    pixels = np.random.default_rng(0).integers(256, size=(256, 256, 3), dtype=np.uint8)
    pixels[..., 2] = 0
    Image.fromarray(pixels).save(tmp_path / "a.png")
    images = ImageSet("data", str(tmp_path), ["a.png"], None).with_digests()
    (inputs,) = load_batches(images, [[0]], wilds.describe("rxrx1.seed0", [])[1], CPU)
    red = pixels[..., 0]
    np.testing.assert_allclose(inputs[0, 0], (red - red.mean()) / red.std(ddof=1), atol=1e-5)
    assert not inputs[0, 2].any()


@pytest.fixture
def renditions(tmp_path):
    """A plan for a small ImageNet model on a stand-in for ImageNet-R."""
    torch.manual_seed(0)
    network = timm.create_model("test_resnet")
    network.fc.weight.data *= 300
    torch.save(network.state_dict(), tmp_path / "net.pt")
    card = make_card(parse_model(f"timm:test_resnet@{tmp_path / 'net.pt'}"))
    photos = stand_ins.validation_photos(tmp_path / "originals", stand_ins.R_INDICES[:12])
    stand_ins.wordnet_folders(tmp_path / "imagenet-r", photos)
    images = DataSource(str(tmp_path / "imagenet-r")).read(TableSettings()).with_digests()
    return Pass(ModelRef.of("net", card.classes, card), DataRef.of(images), "fp32", batch_size=6)


@pytest.mark.filterwarnings("ignore:9 labelled examples are too few")
def test_on_imagenet_r_the_softmax_is_over_the_kept_logits(renditions, tmp_path):
    cached = cache_pass(renditions, CPU)
    rows = pd.read_parquet(Entry(cached.key).folder)
    kept = softmax(np.stack(rows.logits)[:, stand_ins.R_INDICES].astype(float), axis=1)
    np.savez(
        tmp_path / "flat.npz", logits=np.zeros((9, 1000)), labels=[0] * 9
    )  # τ = 1/1000, from the 1,000-way softmax
    flat = DataRef.of(DataSource(str(tmp_path / "flat.npz")).read(TableSettings(outputs="logits")).with_digests())
    calibrations = CalibrationPasses(cache_pass(replace(renditions, data=flat), CPU))

    result, too_strict = evaluate_pass(
        cached, calibrations, Request(["splitcp", "rc"], [0.1], RuleSettings(radius=9))
    ).results
    assert too_strict.metrics["mean_size"] == 200  # every class, but only of those that the data has
    assert result.metrics["mean_size"] == pytest.approx((kept >= 0.001).sum(axis=1).mean())
    assert result.metrics["entropy_quantile"] == pytest.approx(np.quantile(entropy(kept, axis=1), 0.9))
    true = kept[np.arange(12), [stand_ins.R_INDICES.index(label) for label in rows.label]]
    assert result.metrics["coverage"] == pytest.approx((true >= 0.001).mean())


def test_on_imagenet_r_the_adapter_sees_only_the_kept_logits(renditions):
    cached = cache_pass(replace(renditions, adapter="eta"), CPU)
    logits = np.stack(pd.read_parquet(Entry(cached.key).folder).logits)
    assert cached.counts["used"] > 0
    assert np.flatnonzero(np.isfinite(logits).all(axis=0)).tolist() == stand_ins.R_INDICES
    assert Entry(cached.key).description().recipe["adapter"]["entropy_margin"] == pytest.approx(0.4 * np.log(200))


def test_the_key_tells_apart_what_is_done_to_the_same_files(renditions):
    images = renditions.data.images()
    fog = replace(images, corruption="fog", severity=1, on_the_fly=True)
    forms = [images, replace(images, framed=True), fog, replace(fog, severity=2), replace(fog, corruption_seed=1)]
    assert len({str(renditions.recipe(form)) for form in forms}) == len(forms)

"""Panels for judging rules: one model's logits at calibration, without shift ("clean"), and on many shifts."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from scipy.special import logsumexp
from torch import nn

from eacp.data.corruptions import CORRUPTIONS
from eacp.data.selection import choose_rows
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.experiment.demo import Pictures, jitter, mnist_digits, optical_digits, pair_up, train
from eacp.inference.cached.engine import open_pass
from eacp.inference.cached.filling import cache_pass
from eacp.inference.cached.passes import CachedPass, Pass
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.models.hardware import choose_hardware

RESNET, VIT = "timm:resnet18.a1_in1k", "hf:google/vit-base-patch16-224"
UNSEEN, TRANSFORMER = "ResNet-18, 15 other corruptions", "ViT-B"


class Labelled(NamedTuple):
    logits: Any
    labels: Any


Panel = dict[str, Labelled]


def gather(data: Path, *, photos: bool) -> dict[str, tuple[str, Panel]]:
    """Each panel, with the model that it comes from."""
    small, large = (from_files(data / "logits" / name) for name in ("resnet18", "resnet50"))
    coarse, digits = merge_classes(small, 10), digit_panels()
    found = {"ResNet-18": ("ResNet-18", small), "ResNet-50": ("ResNet-50", large)}
    if photos:
        found[UNSEEN] = ("ResNet-18", other_corruptions(data / "photos", small))
        found[TRANSFORMER] = ("ViT-B", transformer(data / "photos"))
    found["ResNet-18, 10 merged classes"] = ("ResNet-18", coarse)
    found["ResNet-50, 50 merged classes"] = ("ResNet-50", merge_classes(large, 50))
    found |= {name: (name, panel) for name, panel in digits.items()}
    for name, (model, panel) in list(found.items()):
        if panel is coarse or name in digits:
            found[f"skewed {name}"] = (model, skew_classes(panel, mild="-1"))
    return found


def from_files(folder: Path) -> Panel:
    return {file.stem: Labelled(**np.load(file)) for file in sorted(folder.glob("*.npz"))}


def merge_classes(panel: Panel, count: int) -> Panel:
    """Neighbouring ImageNet classes are mostly related, so runs of them make a coarser task."""
    return {
        name: Labelled(
            logsumexp(logits.astype(np.float64).reshape(len(labels), count, -1), axis=2),
            labels // (logits.shape[1] // count),
        )
        for name, (logits, labels) in panel.items()
    }


def skew_classes(panel: Panel, mild: str) -> Panel:
    """The classes' shares really change, with no other shift or only a mild one. This is what could fool ``auto``."""
    rng = np.random.default_rng(0)

    def redraw(logits: Any, labels: Any, evenness: float) -> Labelled:
        chances = rng.dirichlet(np.full(logits.shape[1], evenness))[labels] / np.bincount(labels)[labels]
        rows = rng.choice(len(labels), 600, p=chances / chances.sum())
        return Labelled(logits[rows], labels[rows])

    skewed = {f"skew-{number}": redraw(*panel["clean"], evenness) for number, evenness in enumerate([0.3, 1] * 3)}
    skewed |= {name: redraw(*data, 1) for name, data in panel.items() if name.endswith(mild)}
    return {name: panel[name] for name in ("calibration", "clean")} | skewed


def run_model(
    model: str, data: Path, limit: int | None, precision: str = "fp32", **choices: Any
) -> tuple[Labelled, CachedPass]:
    """A pass through the cache. The choices are those of ``Pass``."""
    listing = choose_rows(
        DataSource(str(data)).read(TableSettings()), limit, 0, skip_unreadable=False, mask_classes=True
    )
    plan = Pass(ModelRef.fetch(model, model), DataRef.of(listing), precision, **choices)
    cached = cache_pass(plan, choose_hardware("auto", precision))
    opened = open_pass(cached)
    return Labelled(np.concatenate(list(opened.outputs.read_chunks())), opened.labels), cached


def other_corruptions(photos: Path, known: Panel) -> Panel:
    """ResNet-18 on 384 photos under each corruption that the known panel lacks, at severity 4."""
    shifts = {f"{name}-4": f"test@{name}:4" for name in CORRUPTIONS if f"{name}-1" not in known}
    panel = {name: run_model(RESNET, photos / place, 384)[0] for name, place in ({"clean": "test"} | shifts).items()}
    return {"calibration": run_model(RESNET, photos / "calibration", None)[0]} | panel


def transformer(photos: Path) -> Panel:
    """ViT-B is slow on a CPU, so this panel is small, and its corruptions are severe enough to matter."""
    corruptions = ("gaussian_noise", "defocus_blur", "snow", "contrast", "elastic_transform", "jpeg_compression")
    shifts = {"clean": "test"} | {f"{name}-5": f"test@{name}:5" for name in corruptions}
    panel = {name: run_model(VIT, photos / place, 192)[0] for name, place in shifts.items()}
    return {"calibration": run_model(VIT, photos / "calibration", 512)[0]} | panel


def digit_panels() -> dict[str, Panel]:
    """Small networks, which are often confidently wrong, on corruptions and on other styles of writing."""
    rng, mnist = np.random.default_rng(0), mnist_digits()
    training, first, second = map(mnist.take, np.split(rng.permutation(len(mnist.labels)), [3000, 4000]))
    sources = (first, second, optical_digits())
    wide = train("wide", training, rng).eval()
    pairs = (pair_up(source, 1000, rng) for source in sources)
    panels = {"digit pairs, 100 classes": _panel(lambda x: wide(x[:, None].expand(-1, 3, -1, -1)), *pairs, rng=rng)}
    for kind, count, steps in (("MLP", 10, 600), ("CNN", 7, 300), ("weak CNN", 10, 120)):
        seen, *held_out = (source.take(np.flatnonzero(source.labels < count)) for source in (training, *sources))
        jittered = (Pictures(jitter(pixels, rng), labels) for pixels, labels in held_out)
        panels[f"digits, {kind}, {count} classes"] = _panel(_train(kind, count, steps, seen, rng), *jittered, rng=rng)
    return panels


def _train(kind: str, count: int, steps: int, digits: Pictures, rng: np.random.Generator) -> nn.Module:
    torch.manual_seed(0)
    if kind == "MLP":
        model = nn.Sequential(nn.Flatten(), nn.Linear(576, 128), nn.ReLU(), nn.Linear(128, count))
    else:
        blocks = (nn.Sequential(nn.Conv2d(a, b, 3, 2, 1), nn.BatchNorm2d(b), nn.ReLU()) for a, b in ((1, 8), (8, 16)))
        model = nn.Sequential(nn.Unflatten(1, (1, 24)), *blocks, nn.Flatten(), nn.Linear(576, count))
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(steps):
        pixels, labels = digits.take(rng.integers(len(digits.labels), size=64))
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(torch.tensor(jitter(pixels, rng))), torch.tensor(labels)).backward()
        optimiser.step()
    return model.eval()


@torch.no_grad()
def _panel(
    model: Callable[..., Any], calibration: Pictures, clean: Pictures, writers: Pictures, rng: np.random.Generator
) -> Panel:
    pixels, means = clean.pixels, clean.pixels.mean(axis=(1, 2), keepdims=True)
    changed = {
        "style-thick": ndimage.grey_dilation(pixels, (1, 3, 3)),
        "style-thin": ndimage.grey_erosion(pixels, (1, 2, 2)),
        "style-outline": ndimage.morphological_gradient(pixels, (1, 2, 2)),
    }
    severities = [(0.15, 1, 0.5, 12, 0.03), (0.3, 1.5, 0.3, 22, 0.1), (0.5, 2, 0.15, 35, 0.2)]
    for severity, (noise, blur, contrast, angle, specks) in enumerate(severities, 1):
        changed |= {
            f"gaussian_noise-{severity}": pixels + noise * rng.standard_normal(pixels.shape),
            f"blur-{severity}": ndimage.gaussian_filter(pixels, (0, blur, blur)),
            f"contrast-{severity}": means + contrast * (pixels - means),
            f"rotation-{severity}": ndimage.rotate(pixels, angle, (1, 2), reshape=False, order=1),
            f"specks-{severity}": np.where(
                rng.random(pixels.shape) < specks, rng.integers(2, size=pixels.shape), pixels
            ),
        }
    data = {"calibration": calibration, "clean": clean, "style-writers": writers}
    data |= {name: Pictures(each, clean.labels) for name, each in changed.items()}
    return {
        name: Labelled(model(torch.tensor(x.clip(0, 1)).float()).numpy(), labels) for name, (x, labels) in data.items()
    }

"""``wilds:DATASET[.seedN]``: the checkpoints that WILDS publishes."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from torch import nn

from eacp.conformal.classes.names import Classes
from eacp.data.catalogue.wilds import N_CLASSES, bundle_url
from eacp.data.download.archive import Archive
from eacp.data.download.fetching import fetch as download
from eacp.errors import InputError, check_choice
from eacp.models.preprocessing import Preprocessing
from eacp.models.sources import torchvision
from eacp.models.weights.checkpoints import load_checkpoint
from eacp.store.places import data_folder

IMAGENET_STATISTICS: dict[str, Any] = {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)}
# The statistics of each image and channel make a fixed mean and deviation idle.
OWN_STATISTICS: dict[str, Any] = {"mean": (0, 0, 0), "std": (1, 1, 1), "standardise": True}


class PublishedModel(NamedTuple):
    architecture: str
    side: int
    statistics: dict[str, Any]
    file: str
    bundles: tuple[str, str, str]
    """For the seeds 0, 1 and 2."""


MODELS = {
    "iwildcam": PublishedModel(
        "resnet50",
        448,
        IMAGENET_STATISTICS,
        "best_model.pth",
        (
            "0xc006392d35404899bf248d8f3dc8a8f2",
            "0xe3ae2fef2d624309b40c9c8b24ca59ca",
            "0xb16de89752ec43b0bf79b36c0e6dc277",
        ),
    ),
    "rxrx1": PublishedModel(
        "resnet50",
        256,
        OWN_STATISTICS,
        "rxrx1_seed:{seed}_epoch:best_model.pth",
        (
            "0x7d33860545b64acca5047396d42c0ea0",
            "0xaf367840549942f79b5dd62a27b1f371",
            "0x21228e26705c4e05a1059de25458d2a0",
        ),
    ),
    "fmow": PublishedModel(
        "densenet121",
        224,
        IMAGENET_STATISTICS,
        "fmow_seed:{seed}_epoch:best_model.pth",
        (
            "0x20182ee424504e4a916fe88c91afd5a2",
            "0x58b4aca2660d455eb74339db95e140c1",
            "0x55adb69b3ac3482393e0697a52555acf",
        ),
    ),
}


def resolve(name: str) -> str:
    dataset, _, seed = name.lower().partition(".")
    check_choice("WILDS model", dataset, list(MODELS))
    check_choice("WILDS seed", seed or "seed0", ["seed0", "seed1", "seed2"])
    return f"{dataset}.{seed or 'seed0'}"


def fetch(architecture: str) -> list[Path]:
    model, seed = _published(architecture), int(architecture[-1])
    url = bundle_url(model.bundles[seed]) + quote(model.file.format(seed=seed))
    # Our own name for it has no colon, which Windows forbids.
    target = data_folder() / "checkpoints" / f"{architecture}.pth"
    own_copy = f"If you have it elsewhere, name the model as wilds:{architecture}@FILE"
    download([(Archive(target.name, (url,), unpack=False, own_copy=own_copy), target)])
    return [target]


def describe(architecture: str, files: list[Path]) -> tuple[Classes, Preprocessing]:
    model = _published(architecture)
    size = (model.side, model.side)
    return Classes(N_CLASSES[architecture.partition(".")[0]]), Preprocessing(resize=size, crop=size, **model.statistics)


def load(architecture: str, files: list[Path]) -> nn.Module:
    model, n_classes = load_checkpoint(files[0], partial(build, architecture), f"wilds:{architecture}")
    if n_classes != describe(architecture, files)[0].count:
        raise InputError(f"{files[0]} has {n_classes:,} classes, so it is not the published checkpoint. Delete it.")
    return model


def build(architecture: str, n_classes: int) -> nn.Module:
    return torchvision.build(_published(architecture).architecture, n_classes)


def _published(architecture: str) -> PublishedModel:
    return MODELS[architecture.partition(".")[0]]

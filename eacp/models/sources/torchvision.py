"""``torchvision:NAME[.WEIGHTS]``"""

from pathlib import Path
from typing import Any

import torch
from torch import nn
from torchvision import models

from eacp.conformal.classes.names import Classes
from eacp.data.imagenet_classes import imagenet_classes
from eacp.errors import DownloadError, InputError, explain, suggest
from eacp.models.preprocessing import Preprocessing


def resolve(name: str) -> str:
    architecture, _, tag = name.partition(".")
    architecture, classifiers = architecture.lower(), models.list_models(models)
    if architecture not in classifiers:
        hint = suggest(f"torchvision:{name}", [f"torchvision:{known}" for known in classifiers])
        raise InputError(f"torchvision has no classifier '{architecture}'. {hint or 'See its list_models().'}")
    offered = models.get_model_weights(architecture).__members__
    if (tag := tag.upper() or "DEFAULT") not in offered:
        raise InputError(f"torchvision:{architecture} has no weights '{tag}'. Choose from {', '.join(offered)}.")
    return f"{architecture}.{offered[tag].name}"


def fetch(architecture: str) -> list[Path]:
    return [download_weights(_weights(architecture).url)]


def download_weights(url: str) -> Path:
    """Download into torch's own cache, where torchvision looks. The file's name ends in its checksum."""
    path = Path(torch.hub.get_dir(), "checkpoints", url.rpartition("/")[2])
    if not path.exists():
        checksum = torch.hub.HASH_REGEX.search(path.name)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            torch.hub.download_url_to_file(url, str(path), checksum[1] if checksum else None)
        except (OSError, RuntimeError) as error:
            raise DownloadError(
                f"Cannot download {url} ({explain(error)}). Check the connection, or put the file in {path.parent}."
            ) from error
    return path


def describe(architecture: str, files: list[Path]) -> tuple[Classes, Preprocessing]:
    transform = _weights(architecture).transforms()
    return imagenet_classes(), Preprocessing(
        resize=transform.resize_size[0],
        crop=transform.crop_size[0],
        interpolation=transform.interpolation.value,
        mean=transform.mean,
        std=transform.std,
    )


def load(architecture: str, files: list[Path]) -> nn.Module:
    model: nn.Module = models.get_model(architecture.partition(".")[0], weights=_weights(architecture))
    return model


def build(architecture: str, n_classes: int) -> nn.Module:
    name = architecture.partition(".")[0]
    # These two would warn, and spend seconds on weights that are about to be replaced.
    options: dict[str, Any] = {"init_weights": False} if name.lower() in ("inception_v3", "googlenet") else {}
    model: nn.Module = models.get_model(name, num_classes=n_classes, **options)
    return model


def _weights(architecture: str) -> Any:
    name, _, tag = architecture.partition(".")
    return models.get_model_weights(name)[tag]

"""``timm:NAME``"""

import math
from pathlib import Path

import timm
from huggingface_hub import hf_hub_download, try_to_load_from_cache
from torch import nn

from eacp.conformal.classes.names import Classes
from eacp.data.imagenet_classes import imagenet_classes
from eacp.errors import InputError, suggest
from eacp.models.preprocessing import Preprocessing
from eacp.models.sources.hf import downloading
from eacp.models.sources.torchvision import download_weights

WEIGHTS_FILE = "model.safetensors"


def resolve(name: str) -> str:
    pretrained = timm.list_pretrained()
    if name not in pretrained and name not in timm.list_models():
        known = [f"timm:{model}" for model in (pretrained if "." in name else timm.list_models())]
        raise InputError(f"timm has no model '{name}'. {suggest(f'timm:{name}', known, 'See timm.list_models().')}")
    config = timm.get_pretrained_cfg(name)
    return name if "." in name or not config.tag else f"{name}.{config.tag}"


def fetch(architecture: str) -> list[Path]:
    config = timm.get_pretrained_cfg(architecture)
    if not config.num_classes or not (config.hf_hub_id or config.url):
        raise InputError(f"timm has no trained classifier for '{architecture}'. Add yours: timm:{architecture}@FILE")
    if not config.hf_hub_id:
        return [download_weights(config.url)]
    # timm publishes new weights under a new tag, so a copy on disk need not be checked against the Hub.
    if isinstance(cached := try_to_load_from_cache(config.hf_hub_id, WEIGHTS_FILE), str):
        return [Path(cached)]
    with downloading(config.hf_hub_id):
        return [Path(hf_hub_download(config.hf_hub_id, WEIGHTS_FILE))]


def describe(architecture: str, files: list[Path]) -> tuple[Classes, Preprocessing]:
    config = timm.get_pretrained_cfg(architecture)
    _, height, width = config.input_size
    if config.crop_mode != "squash" and (config.crop_mode != "center" or height != width):
        raise InputError(f"timm:{architecture} frames its images in a way that eacp lacks. Use eacp.Predictor.")
    scaled = (math.floor(height / config.crop_pct), math.floor(width / config.crop_pct))
    preprocessing = Preprocessing(
        resize=scaled if config.crop_mode == "squash" else scaled[0],
        crop=(height, width),
        interpolation=config.interpolation,
        mean=config.mean,
        std=config.std,
    )
    return (imagenet_classes() if config.num_classes == 1000 else Classes(config.num_classes)), preprocessing


def load(architecture: str, files: list[Path]) -> nn.Module:
    # The Hub's files are plain state dicts, also for models whose originals needed a loader of their own.
    overlay = {"file": str(files[0]), "custom_load": False}
    model: nn.Module = timm.create_model(architecture, pretrained=True, pretrained_cfg_overlay=overlay)
    return model


def build(architecture: str, n_classes: int) -> nn.Module:
    model: nn.Module = timm.create_model(architecture, num_classes=n_classes)
    return model

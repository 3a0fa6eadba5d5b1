"""A live model as files with no pickle: its weights, and the name of what builds it."""

import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import nn

from eacp.errors import EacpError, InputError, explain
from eacp.models.cards import find_source
from eacp.models.names import parse_model

WEIGHTS_FILE, PRETRAINED_FOLDER, PRETRAINED = "weights.safetensors", "transformers", "transformers"
Architecture = str | Callable[[], nn.Module]
REMEDY = "Pass architecture= a name such as 'torchvision:resnet18', or an importable function that builds the model."


def model_name(model: nn.Module) -> str:
    return _timm_name(model) or type(model).__name__


def pack_model(model: nn.Module, n_classes: int, architecture: Architecture | None, folder: Path) -> dict[str, str]:
    """Returns what ``unpack_model`` needs besides the folder."""
    if type(model).__module__.startswith("transformers."):
        model.save_pretrained(folder / PRETRAINED_FOLDER)  # type: ignore[operator]
        return {"name": PRETRAINED}
    # Copies, as safetensors refuses weights that are tied.
    weights = {name: tensor.cpu().contiguous().clone() for name, tensor in model.state_dict().items()}
    safetensors.torch.save_file(weights, folder / WEIGHTS_FILE)
    recipe = _recipe(architecture or _timm_name(model) or type(model))
    if repr(unpack_model(recipe, n_classes, folder)) != repr(model):
        raise InputError(f"{min(recipe.values())} builds other layers than this model has. {REMEDY}")
    return recipe


def unpack_model(recipe: dict[str, str], n_classes: int, folder: Path) -> nn.Module:
    try:
        if recipe.get("name") == PRETRAINED:
            return find_source("hf").load(PRETRAINED, [folder / PRETRAINED_FOLDER / "config.json"])
        if "name" in recipe:
            spec = parse_model(recipe["name"])
            model = find_source(spec.source).build(spec.architecture, n_classes)
        else:
            model = pkgutil.resolve_name(recipe["factory"])()
        model.load_state_dict(safetensors.torch.load_file(folder / WEIGHTS_FILE), assign=True)
    except EacpError:
        raise
    except Exception as error:  # the user's code, or weights that do not fit
        raise InputError(
            f"Cannot rebuild the model from {min(recipe.values())} ({explain(error)}). {REMEDY}"
        ) from error
    return model


def _recipe(architecture: Any) -> dict[str, str]:
    if isinstance(architecture, str):
        return {"name": architecture}
    module, name = getattr(architecture, "__module__", "__main__"), getattr(architecture, "__qualname__", "<")
    if module == "__main__" or "<" in name:
        raise InputError(f"Another process cannot import {architecture!r}, so move it into a module. {REMEDY}")
    return {"factory": f"{module}:{name}"}


def _timm_name(model: nn.Module) -> str | None:
    config = getattr(model, "pretrained_cfg", None)
    if not isinstance(config, dict) or "architecture" not in config:
        return None
    return "timm:" + ".".join(filter(None, [config["architecture"], config.get("tag")]))

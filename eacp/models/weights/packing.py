"""A live model as files with no pickle: its weights, and the name of what builds it."""

import math
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.utils import prune

from eacp.errors import EacpError, InputError, explain
from eacp.models.hardware import Hardware
from eacp.models.names import parse_model
from eacp.models.network import Network
from eacp.models.sources import find_source
from eacp.models.text.classifier import TextClassifier
from eacp.models.weights.copying import copy_model, without_wrappers
from eacp.models.weights.variants import apply_settings, fit_to_weights, settings_to_keep

WEIGHTS_FILE, PRETRAINED_FOLDER, PRETRAINED = "weights.safetensors", "transformers", "transformers"
Architecture = str | Callable[[], nn.Module]
Recipe = dict[str, Any]
"""A name or a factory, and perhaps settings."""
REMEDY = "Pass architecture= a name such as 'torchvision:resnet18', or an importable function that builds the model."
MAKE_PLAIN = "If its weights are pruned or normalised, make that final with prune.remove or remove_parametrizations."
SAVE_CALIBRATION = "Save predictor.calibration, and assign it to a new Predictor of your model."
# The difference in the outputs that rounding explains, as a share of their range.
ROUNDING = 1e-3


class Trial(NamedTuple):
    """A few real inputs, on which a rebuilt model must do as the model does."""

    batches: list[Tensor]
    hardware: Hardware


def model_name(model: nn.Module) -> str:
    return _timm_name(model) or type(model).__name__


def pack_model(
    model: nn.Module, n_classes: int, architecture: Architecture | None, folder: Path, trial: Trial | None
) -> tuple[Recipe, nn.Module]:
    """Returns what ``unpack_model`` needs besides the folder, and the model that it will give."""
    model = copy_model(model)
    core: Any = model.model if isinstance(model, TextClassifier) else model
    if is_pretrained := type(core).__module__.startswith("transformers."):
        if prune.is_pruned(core):
            raise InputError(f"Transformers cannot rebuild this model. {MAKE_PLAIN}")
        recipe: Recipe = {"name": PRETRAINED}
        core.save_pretrained(folder / PRETRAINED_FOLDER)
    elif core is not model:
        raise InputError(
            f"{type(core).__name__} is no class of transformers, so it cannot be rebuilt. {SAVE_CALIBRATION}"
        )
    else:
        recipe, weights = _recipe(architecture or _timm_name(model) or type(model)), model.state_dict()
        with _rebuilding(recipe):
            fit_to_weights(built := _build(recipe, n_classes), weights)
        if built.state_dict().keys() != weights.keys():
            raise InputError(
                f"Cannot rebuild the model, as {_builder(recipe)} builds other layers. {REMEDY} {MAKE_PLAIN}"
            )
        if settings := settings_to_keep(model, built):
            recipe["settings"] = settings
        # Copies, as safetensors refuses weights that are tied.
        safetensors.torch.save_file(
            {name: tensor.cpu().contiguous().clone() for name, tensor in weights.items()}, folder / WEIGHTS_FILE
        )
    rebuilt = unpack_model(recipe, n_classes, folder)
    if not is_pretrained and _layers(rebuilt) != _layers(model):
        raise InputError(f"{_builder(recipe)} builds other layers than this model has. {REMEDY}")
    if _patches(model) or not is_pretrained:  # which loads in fp32, whatever it was
        _check_outputs(model, rebuilt, _builder(recipe), trial)
    return recipe, rebuilt


def unpack_model(recipe: Recipe, n_classes: int, folder: Path) -> nn.Module:
    with _rebuilding(recipe):
        if recipe.get("name") == PRETRAINED:
            return find_source("hf").load(PRETRAINED, [folder / PRETRAINED_FOLDER / "config.json"])
        model, weights = _build(recipe, n_classes), safetensors.torch.load_file(folder / WEIGHTS_FILE)
        if weights.keys() != (wanted := model.state_dict().keys()):  # the first format kept the wrappers
            names = {without_wrappers(name): name for name in wanted}
            weights = {names.get(without_wrappers(name), name): tensor for name, tensor in weights.items()}
        fit_to_weights(model, weights)
        model.load_state_dict(weights, assign=True)
        apply_settings(model, **recipe.get("settings", {}))
    return model


def lacks_transform_input(model: Any, recipe: Recipe) -> bool:
    """The first release did not save it. A factory of the user's own sets it itself."""
    is_ours = "name" in recipe or recipe["factory"].startswith("torchvision.")
    return is_ours and hasattr(model, "transform_input") and "transform_input" not in recipe.get("settings", {})


def _builder(recipe: Recipe) -> str:
    return str(recipe.get("name") or recipe.get("factory"))


def _build(recipe: Recipe, n_classes: int) -> nn.Module:
    if "name" in recipe:
        spec = parse_model(recipe["name"])
        return find_source(spec.source).build(spec.architecture, n_classes)
    return copy_model(pkgutil.resolve_name(recipe["factory"])())


@contextmanager
def _rebuilding(recipe: Recipe) -> Iterator[None]:
    try:
        yield
    except EacpError:
        raise
    except Exception as error:  # the user's code, or weights that do not fit
        raise InputError(f"Cannot rebuild the model from {_builder(recipe)} ({explain(error)}). {REMEDY}") from error


def _layers(model: nn.Module) -> list[tuple[str, str, str]]:
    return [(path, type(layer).__name__, layer.extra_repr()) for path, layer in model.named_modules()]


def _patches(model: nn.Module) -> int:
    """The hooks and replaced forwards, which no file of weights holds."""
    return sum(
        len(layer._forward_pre_hooks) + len(layer._forward_hooks) + ("forward" in vars(layer))
        for layer in model.modules()
    )


def _attributes(model: nn.Module) -> dict[tuple[str, str], Any]:
    """The numbers and switches that a forward may read, which no file of weights holds either."""
    return {
        (path, name): value
        for path, layer in model.named_modules()
        for name, value in vars(layer).items()
        if isinstance(value, int | float | str) and name != "training"
    }


def _check_outputs(model: nn.Module, rebuilt: nn.Module, builder: str, trial: Trial | None) -> None:
    if trial is None:
        own, built = _attributes(model), _attributes(rebuilt)
        if _patches(model) > _patches(rebuilt) or any(own[key] != built[key] for key in own.keys() & built.keys()):
            raise InputError(
                f"{builder} lacks this model's hooks, replaced forward or changed attributes, which may change its "
                "outputs. Call predict on a few inputs first, so that the two can be compared."
            )
        return

    def outputs(each: nn.Module) -> Tensor:
        network = Network(each, trial.hardware, features=False)
        with torch.random.fork_rng([network.device] if trial.hardware.is_cuda else []):
            torch.manual_seed(0)
            logits = torch.cat([network.predict_frozen(inputs.clone()).logits for inputs in trial.batches])
        return logits.nan_to_num(0, 0, 0)

    ours = outputs(model)
    with _rebuilding({"name": builder}):
        theirs = outputs(rebuilt)
    gap = float((ours - theirs).abs().max()) if ours.shape == theirs.shape else math.inf
    if gap > ROUNDING * (float(ours.max() - ours.min()) + 1e-3):
        remedy = "Pass architecture= an importable function that builds the model with all its changes."
        raise InputError(
            f"{builder} builds a model whose outputs differ from this one's, by up to {gap:.2g}: hooks, a replaced "
            "forward and changed attributes are not saved. " + (SAVE_CALIBRATION if builder == PRETRAINED else remedy)
        )


def _recipe(architecture: Any) -> Recipe:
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

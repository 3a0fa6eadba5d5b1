"""A calibrated predictor as a folder."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from eacp.adaptation.settings import USUAL_LEARNING_RATE
from eacp.atomic import replacing
from eacp.conformal.calibration_file import read_calibration, write_calibration
from eacp.conformal.stats import CalibrationStats
from eacp.errors import InputError, warn
from eacp.inference.live.text import TextModel
from eacp.models.inspection import fingerprint, norm_layers
from eacp.models.names import has_own_file
from eacp.models.sources.hf_text import load_tokenizer
from eacp.models.text.classifier import TextClassifier
from eacp.models.text.tokens import Tokeniser
from eacp.models.weights.copying import without_wrappers
from eacp.models.weights.packing import (
    PRETRAINED_FOLDER,
    Architecture,
    Trial,
    lacks_transform_input,
    pack_model,
    unpack_model,
)
from eacp.models.weights.variants import apply_settings
from eacp.store.states import State, read_state, write_state

# Version 2 added text models, the option probabilities, the rules' settings and the model's,
# and took the wrappers' prefixes off the names of the weights.
FORMAT_NAME, FORMAT_VERSION = "eacp predictor", 2
DESCRIPTION_FILE, CALIBRATION_FILE, FISHER_FILE = "predictor.json", "calibration.json", "fisher.safetensors"


class Saved(NamedTuple):
    model: nn.Module | TextModel
    options: dict[str, Any]
    """Predictor's own arguments."""
    calibration: CalibrationStats
    fisher: State | None


def write_predictor(folder: Path, saved: Saved, architecture: Architecture | None, trial: Trial | None) -> None:
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} exists already. Name a new folder, or remove that one.")
    try:
        with replacing(folder) as partial:
            partial.mkdir()
            of_text = {}
            if isinstance(saved.model, TextModel):
                saved.model.tokeniser.tokenizer.save_pretrained(partial / PRETRAINED_FOLDER)
                of_text["most_tokens"] = saved.model.tokeniser.most_tokens
            module = _module_of(saved.model)
            recipe, rebuilt = pack_model(module, saved.calibration.n_classes, architecture, partial, trial)
            description = {"format": FORMAT_NAME, "version": FORMAT_VERSION, "model": recipe, "options": saved.options}
            (partial / DESCRIPTION_FILE).write_text(
                json.dumps(description | of_text, indent=2) + "\n", encoding="utf-8"
            )
            write_calibration(partial / CALIBRATION_FILE, _for_model(saved.calibration, rebuilt))
            if saved.fisher:
                write_state(partial / FISHER_FILE, saved.fisher)
            if folder.exists():  # and is empty. Windows renames nothing onto a folder
                folder.rmdir()
    except OSError as error:
        raise InputError(f"Cannot write {folder}: {error.strerror}. Choose another place.") from error


def read_predictor(folder: Path) -> Saved:
    try:
        description = json.loads((folder / DESCRIPTION_FILE).read_bytes())
        version, recipe, options = int(description["version"]), dict(description["model"]), description["options"]
        most_tokens = int(description.get("most_tokens", 0))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder} is not a saved predictor, or is damaged. Name what Predictor.save wrote."
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(f"{folder} was saved by a newer eacp (format {version}). Upgrade eacp to read it.")
    calibration = read_calibration(folder / CALIBRATION_FILE)
    if str(options.get("method")).partition("+")[0].strip() == "guard":
        if calibration.adapted:  # which has the rate
            options["adaptation"].pop("learning_rate", None)
        elif options["adaptation"].get("learning_rate") is None:  # any but the usual one is saved
            options["adaptation"]["learning_rate"] = USUAL_LEARNING_RATE
    model: nn.Module | TextModel = unpack_model(recipe, calibration.n_classes, folder)
    if lacks_transform_input(model, recipe):
        _guess_transform_input(model, calibration, folder)
    if isinstance(model, TextClassifier) != (most_tokens > 0):
        raise InputError(f"{folder} is damaged: it holds only part of a text model. Save the predictor again.")
    if most_tokens:
        model = TextModel(model, Tokeniser(load_tokenizer(folder / PRETRAINED_FOLDER), most_tokens))
    return Saved(model, options, calibration, read_state(folder / FISHER_FILE))


def _guess_transform_input(model: Any, calibration: CalibrationStats, folder: Path) -> None:
    """Published weights have it. The command line calibrated a checkpoint without it."""
    guess = not has_own_file(calibration.origin.model or "")
    apply_settings(model, transform_input=guess)
    other = json.dumps({"transform_input": not guess})
    warn(
        f"{folder} does not say whether its model had transform_input, which changes the logits. It is taken as "
        f'{guess}. Save the predictor again, or else add "settings": {other} to "model" in {DESCRIPTION_FILE}.'
    )


def with_names_of(model: nn.Module | TextModel, fisher: State) -> State:
    """The model that it was learned on may have had wrappers, or norms whose scale was pruned or parametrised."""

    def plain(name: str) -> str:
        return without_wrappers(name).removeprefix(".").removesuffix("_orig")

    known = {plain(name): values for name, values in fisher.items()}
    return {
        f"{path}.{name}": known.get(plain(f"{path}.{name}"), np.zeros(parameter.shape, np.float32))
        for path, norm in norm_layers(_module_of(model)).items()
        for name, parameter in norm.named_parameters(recurse=False)
    }


def _module_of(model: nn.Module | TextModel) -> nn.Module:
    module: nn.Module = model.module if isinstance(model, TextModel) else model
    return module


def _for_model(calibration: CalibrationStats, rebuilt: nn.Module) -> CalibrationStats:
    """The rebuilt model may hold the same weights in another order, which gives another fingerprint."""
    if calibration.origin.fingerprint is None:
        return calibration
    return replace(calibration, origin=replace(calibration.origin, fingerprint=fingerprint(rebuilt)))

"""A calibrated predictor as a folder."""

import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from eacp.conformal.calibration import Calibration, load_calibration
from eacp.errors import InputError
from eacp.models.packing import Architecture, pack_model, unpack_model
from eacp.store.states import State, read_state, write_state

FORMAT_NAME, FORMAT_VERSION = "eacp predictor", 1
DESCRIPTION_FILE, CALIBRATION_FILE, FISHER_FILE = "predictor.json", "calibration.json", "fisher.safetensors"


class Saved(NamedTuple):
    model: nn.Module
    options: dict[str, Any]
    """Predictor's own arguments."""
    calibration: Calibration
    fisher: State | None


def write_predictor(folder: Path, saved: Saved, architecture: Architecture | None) -> None:
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} exists already. Name a new folder, or remove that one.")
    try:
        with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".eacp-") as scratch:
            (partial := Path(scratch, "predictor")).mkdir()
            recipe = pack_model(saved.model, saved.calibration.n_classes, architecture, partial)
            description = {"format": FORMAT_NAME, "version": FORMAT_VERSION, "model": recipe, "options": saved.options}
            (partial / DESCRIPTION_FILE).write_text(json.dumps(description, indent=2) + "\n", encoding="utf-8")
            saved.calibration.save(partial / CALIBRATION_FILE)
            if saved.fisher:
                write_state(partial / FISHER_FILE, saved.fisher)
            partial.replace(folder)
    except OSError as error:
        raise InputError(f"Cannot write {folder}: {error.strerror}. Choose another place.") from error


def read_predictor(folder: Path) -> Saved:
    try:
        description = json.loads((folder / DESCRIPTION_FILE).read_bytes())
        version, recipe, options = int(description["version"]), dict(description["model"]), description["options"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder} is not a saved predictor, or is damaged. Name what Predictor.save wrote."
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(f"{folder} was saved by a newer eacp (format {version}). Upgrade eacp to read it.")
    calibration = load_calibration(folder / CALIBRATION_FILE)
    model = unpack_model(recipe, calibration.n_classes, folder)
    return Saved(model, options, calibration, read_state(folder / FISHER_FILE))

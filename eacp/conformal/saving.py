"""A calibration as JSON: its numbers, and a few scores for each row and class."""

import json
import os
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from eacp.conformal.evidence import ClassShares, Scores
from eacp.errors import InputError

if TYPE_CHECKING:
    from eacp.conformal.calibration import Calibration

FORMAT_NAME = "eacp calibration"
FORMAT_VERSION = 1


def write_calibration(path: str | os.PathLike[str], calibration: "Calibration") -> None:
    numbers = {name.lstrip("_"): getattr(calibration, name) for name in _numbers(type(calibration))}
    arrays = {
        key: {name: values.tolist() for name, values in group._asdict().items()}
        for key, group in (("scores", calibration._scores), ("classes", calibration._classes))
    }
    text = json.dumps({"format": FORMAT_NAME, "version": FORMAT_VERSION, **numbers, **arrays})
    partial = Path(f"{os.fspath(path)}.partial")
    try:
        partial.write_text(text + "\n", encoding="utf-8")
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


def read_calibration(path: str | os.PathLike[str], kind: type["Calibration"]) -> dict[str, Any]:
    """The arguments from which to make it again."""
    try:
        saved = json.loads(Path(path).read_bytes())
        if saved["format"] != FORMAT_NAME:
            raise ValueError(saved["format"])
        if saved["version"] <= FORMAT_VERSION:
            numbers = {name: convert(saved[name.lstrip("_")]) for name, convert in _numbers(kind).items()}
            scores = (np.array(saved["scores"][name], np.float64).reshape(saved["n"]) for name in Scores._fields)
            shares = (
                np.array(saved["classes"][name], np.float64).reshape(saved["n_classes"]) for name in ClassShares._fields
            )
            return numbers | {"_scores": Scores(*scores), "_classes": ClassShares(*shares)}
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a saved calibration, or is damaged. Calibrate and save again.") from error
    raise InputError(f"{path} was saved by a newer eacp (format {saved['version']}). Upgrade eacp to read it.")


def _numbers(kind: type["Calibration"]) -> dict[str, Any]:
    return {item.name: item.type for item in fields(kind) if item.type in (float, int, bool)}

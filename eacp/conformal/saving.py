"""A calibration as JSON: its numbers, its origin, and a few scores for each row and class."""

import json
import os
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from eacp.conformal.evidence import ClassShares, Scores
from eacp.conformal.origin import Origin
from eacp.errors import InputError

if TYPE_CHECKING:
    from eacp.conformal.calibration import Calibration

FORMAT_NAME = "eacp calibration"
FORMAT_VERSION = 1
# A tool that sorts the keys moves the format's name behind the class shares.
MOST_BYTES_TO_NAME = 2**24


def write_calibration(path: str | os.PathLike[str], calibration: "Calibration") -> None:
    partial = Path(path).parent / f".{os.urandom(16).hex()}.partial"  # a name that no file of the user's has
    try:
        partial.write_text(json.dumps(to_json(calibration)) + "\n", encoding="utf-8")
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


def read_calibration(path: str | os.PathLike[str], kind: type["Calibration"]) -> "Calibration":
    try:
        saved = json.loads(Path(path).read_bytes())
        if saved["format"] != FORMAT_NAME:
            raise ValueError(saved["format"])
        if saved["version"] <= FORMAT_VERSION:
            return from_json(saved, kind)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a saved calibration, or is damaged. Calibrate and save again.") from error
    raise InputError(f"{path} was saved by a newer eacp (format {saved['version']}). Upgrade eacp to read it.")


def is_calibration_file(path: Path) -> bool:
    """By content, whatever its name and encoding."""
    try:
        with path.open("rb") as file:
            start = file.read(64)
            if not start.lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n").startswith(b"{"):
                return False
            return f'"{FORMAT_NAME}"'.encode() in (start + file.read(MOST_BYTES_TO_NAME)).replace(b"\0", b"")
    except OSError:
        return False


def to_json(calibration: "Calibration") -> dict[str, Any]:
    numbers = {name.lstrip("_"): getattr(calibration, name) for name in _numbers(type(calibration))}
    arrays = {
        key: {name: values.tolist() for name, values in group._asdict().items()}
        for key, group in (("scores", calibration._scores), ("classes", calibration._classes))
    }
    adapted = calibration._adapted and to_json(calibration._adapted)
    heading = {"format": FORMAT_NAME, "version": FORMAT_VERSION}
    return {**heading, **numbers, "origin": asdict(calibration._origin), **arrays, "adapted": adapted}


def from_json(saved: dict[str, Any], kind: type["Calibration"]) -> "Calibration":
    numbers = {name: convert(saved[name.lstrip("_")]) for name, convert in _numbers(kind).items()}
    scores, shares = (
        [np.array(saved[key][name], np.float64).reshape(saved[length]) for name in group._fields]
        for key, group, length in (("scores", Scores, "n"), ("classes", ClassShares, "n_classes"))
    )
    is_finite = all(np.isfinite(values).all() for values in (*scores, *shares, *numbers.values()))
    if not (is_finite and 0 < numbers["alpha"] < 1 and numbers["threshold"] >= 0):
        raise ValueError("a number is out of range")
    return kind(
        **numbers,
        _scores=Scores(*scores),
        _classes=ClassShares(*shares),
        _origin=Origin(**saved.get("origin", {})),
        _adapted=from_json(saved["adapted"], kind) if saved.get("adapted") else None,
    )


def _numbers(kind: type["Calibration"]) -> dict[str, Any]:
    return {item.name: item.type for item in fields(kind) if item.type in (float, int, bool)}

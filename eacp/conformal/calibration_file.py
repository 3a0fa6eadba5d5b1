"""A calibration as JSON: its numbers, its origin, and a few scores for each row and class."""

import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from eacp.atomic import replacing
from eacp.conformal.arrays import Floats
from eacp.conformal.evidence import ClassShares, Scores
from eacp.conformal.few_labels.certificate import Certificate, Survey
from eacp.conformal.few_labels.reference import Reference
from eacp.conformal.origin import Origin
from eacp.conformal.profile import Profile
from eacp.conformal.purpose import Purpose
from eacp.conformal.quantile import order_statistic
from eacp.conformal.scale import MOST_ROUNDING
from eacp.conformal.shift.estimate import COLDEST, HOTTEST
from eacp.conformal.shift.familiar import MOST_COLUMNS, MOST_ROWS, ONE_IN, Familiar
from eacp.conformal.stats import CalibrationStats
from eacp.conformal.strata import Groups, read_groups
from eacp.errors import InputError, find_obstacle

FORMAT_NAME = "eacp calibration"
# Since 2, a class's name may be a number, the rows' labels are kept, and there may be landmarks and a certificate.
# Since 3, it has a purpose and the model's version and inputs, and a certificate has skipped rows and a reference.
FORMAT_VERSION = 3
# A tool that sorts the keys moves the format's name behind the class shares.
MOST_BYTES_TO_NAME = 2**24
# Probabilities that were rounded may sum to a little more than 1.
MOST_PROBABILITY = 1 + 2 * MOST_ROUNDING


class ImpossibleError(ValueError):
    """Names the field whose value no calibration can have."""


def write_calibration(path: str | os.PathLike[str], calibration: CalibrationStats) -> None:
    try:
        with replacing(Path(path)) as draft:
            draft.write_text(json.dumps(to_json(calibration)) + "\n", encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


def read_calibration(path: str | os.PathLike[str]) -> CalibrationStats:
    if obstacle := find_obstacle(Path(path)):
        raise InputError(obstacle)
    try:
        saved = json.loads(Path(path).read_bytes())
        if saved["format"] != FORMAT_NAME:
            raise ValueError(saved["format"])
        if _whole(saved, "version", 1) <= FORMAT_VERSION:
            return from_json(saved)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except ImpossibleError as error:
        raise InputError(f"{path} is damaged: its '{error}' is impossible. Calibrate and save again.") from error
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is not a saved calibration, or is damaged. Calibrate and save again.") from error
    raise InputError(f"{path} was saved by a newer eacp (format {saved['version']}). Upgrade eacp to read it.")


def is_calibration_file(path: Path) -> bool:
    """By content, whatever its name and encoding."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            start = file.read(64)
            if not start.lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n").startswith(b"{"):
                return False
            return f'"{FORMAT_NAME}"'.encode() in (start + file.read(MOST_BYTES_TO_NAME)).replace(b"\0", b"")
    except OSError:
        return False


def to_json(calibration: CalibrationStats) -> dict[str, Any]:
    origin, scores, shares = calibration.origin, calibration.scores, calibration.profile.class_shares
    return {
        "format": FORMAT_NAME,
        "version": FORMAT_VERSION,
        "threshold": calibration.threshold,
        "alpha": calibration.alpha,
        "n": calibration.n,
        "n_classes": calibration.n_classes,
        "probabilities": calibration.are_probabilities,
        "high_entropy": calibration.profile.high_entropy,
        "temperature": calibration.profile.temperature,
        "coverage_offset": calibration.profile.coverage_offset,
        "mass": calibration.profile.mass,
        "origin": {
            "model": origin.model,
            "fingerprint": origin.fingerprint,
            "preprocessing": origin.preprocessing,
            "precision": origin.precision,
            "class_names": origin.class_names,
            "adapter": origin.adapter,
            "none_labels": origin.none_labels,
            "version": origin.version,
            "inputs": origin.inputs,
        },
        "purpose": asdict(calibration.purpose),
        "scores": {
            "probability": scores.probability.tolist(),
            "mass_above": scores.mass_above.tolist(),
            "rank": scores.rank.tolist(),
            "confidence": scores.confidence.tolist(),
        },
        "labels": None if calibration.labels is None else calibration.labels.tolist(),
        "left_out": calibration.left_out.tolist(),
        "groups": None if calibration.groups is None else calibration.groups.tolist(),
        "classes": {"mean": shares.mean.tolist(), "variance": shares.variance.tolist()},
        "familiar": calibration.profile.familiar and _familiar_to_json(calibration.profile.familiar),
        "certificate": calibration.certificate and _certificate_to_json(calibration.certificate),
        "adapted": calibration.adapted and to_json(calibration.adapted),
    }


def from_json(saved: dict[str, Any]) -> CalibrationStats:
    n, n_classes = _whole(saved, "n", 1), _whole(saved, "n_classes", 2)
    alpha = _number(saved, "alpha", math.ulp(0), math.nextafter(1, 0))
    scores = Scores(
        _array(saved["scores"], "probability", n),
        _array(saved["scores"], "mass_above", n),
        _array(saved["scores"], "rank", n, 1, n_classes),
        _array(saved["scores"], "confidence", n),
    )
    threshold = _number(saved, "threshold", 0, MOST_PROBABILITY)
    # Loosely, as some tools that rewrite JSON keep fewer digits.
    _require(math.isclose(threshold, order_statistic(scores.probability, alpha), abs_tol=1e-6), "threshold")
    _require(saved["probabilities"] in (True, False), "probabilities")
    labels = None if saved.get("labels") is None else _array(saved, "labels", n, 0, n_classes - 1)
    _require(labels is None or not (labels % 1).any(), "labels")
    adapted = from_json(saved["adapted"]) if saved.get("adapted") else None
    _require(not adapted or (adapted.n, adapted.n_classes, adapted.alpha) == (n, n_classes, alpha), "adapted")
    origin = _origin(saved.get("origin", {}), n_classes)
    profile = Profile(
        high_entropy=_number(saved, "high_entropy", 0, MOST_PROBABILITY * math.log(n_classes)),
        temperature=_number(saved, "temperature", COLDEST / 2, HOTTEST * 2),
        coverage_offset=_number(saved, "coverage_offset", -MOST_PROBABILITY, MOST_PROBABILITY),
        mass=_number(saved, "mass", 0, MOST_PROBABILITY),
        scores=scores,
        class_shares=ClassShares(*(_array(saved["classes"], name, n_classes) for name in ("mean", "variance"))),
        familiar=_familiar(saved["familiar"], n_classes) if saved.get("familiar") else None,
    )
    return CalibrationStats(
        threshold=threshold,
        alpha=alpha,
        n=n,
        n_classes=n_classes,
        are_probabilities=bool(saved["probabilities"]),
        profile=profile,
        labels=None if labels is None else labels.astype(np.int64),
        origin=origin,
        left_out=_optional_array(saved, "left_out", MOST_PROBABILITY),
        adapted=adapted,
        certificate=_certificate(saved["certificate"], n_classes, origin) if saved.get("certificate") else None,
        groups=_groups(saved, n),
        purpose=_purpose(saved.get("purpose") or {}),
    )


def _familiar_to_json(familiar: Familiar) -> dict[str, Any]:
    return {
        "steps": familiar.steps.tolist(),
        "landmarks": familiar.landmarks.astype(np.int64).ravel().tolist(),
        "reach": familiar.reach,
        "n_held_out": familiar.n_held_out,
    }


def _familiar(saved: dict[str, Any], n_classes: int) -> Familiar:
    width, large = min(n_classes, MOST_COLUMNS), 1e15
    count, n_held_out = len(saved["landmarks"]) // width, _whole(saved, "n_held_out", ONE_IN - 1)
    _require(0 < count <= MOST_ROWS, "landmarks")
    _require(n_held_out <= MOST_ROWS, "n_held_out")
    return Familiar(
        steps=_array(saved, "steps", width, 1 / large, large),
        landmarks=_array(saved, "landmarks", count * width, -large, large).reshape(count, width),
        reach=_number(saved, "reach", 0, large),
        n_held_out=n_held_out,
    )


def _certificate_to_json(certificate: Certificate) -> dict[str, Any]:
    survey, reference = certificate.survey, certificate.reference
    return {
        "confidence": certificate.confidence,
        "digest": certificate.digest,
        "rows": certificate.rows.tolist(),
        "none_rows": certificate.none_rows.tolist(),
        "labels": certificate.labels.tolist(),
        "groups": None if certificate.groups is None else certificate.groups.tolist(),
        "log_probabilities": certificate.log_probabilities.ravel().tolist(),
        "balanced": survey.balanced.tolist(),
        "followed": survey.followed.tolist(),
        "floor": survey.floor,
        "centre": survey.centre.tolist(),
        "widths": list(survey.widths),
        "skipped": certificate.skipped.tolist(),
        "skipped_log_probabilities": certificate.skipped_log_probabilities.ravel().tolist(),
        "reference": reference
        and {
            "confidence": reference.confidence.tolist(),
            "predicted": reference.predicted.tolist(),
            "familiar": reference.familiar and _familiar_to_json(reference.familiar),
        },
    }


def _certificate(saved: dict[str, Any], n_classes: int, origin: Origin) -> Certificate:
    """Only one for later rows is ever saved."""
    count, large = len(saved["labels"]), 1e12
    labels, rows = _array(saved, "labels", count, 0, n_classes - 1), _array(saved, "rows", count, 0, large)
    _require(not (labels % 1).any(), "labels")
    balanced, followed, centre = (
        _array(saved, key, n_classes, -large, large) for key in ("balanced", "followed", "centre")
    )
    first_width, second_width = _array(saved, "widths", 2, math.ulp(0), large).tolist()
    saved = {"skipped_log_probabilities": []} | saved
    skipped = _optional_array(saved, "skipped", large).astype(np.int64)
    logs, skipped_logs = (
        _array(saved, key, length * n_classes, -large, 1).reshape(length, n_classes)
        for key, length in (("log_probabilities", count), ("skipped_log_probabilities", len(skipped)))
    )
    return Certificate(
        log_probabilities=logs,
        labels=labels.astype(np.int64),
        survey=Survey(balanced, followed, _number(saved, "floor", -large, 0), centre, (first_width, second_width)),
        confidence=None
        if saved["confidence"] is None
        else _number(saved, "confidence", math.ulp(0), math.nextafter(1, 0)),
        n_others=None,
        rows=rows.astype(np.int64),
        digest=str(saved["digest"]),
        none_rows=_optional_array(saved, "none_rows", large).astype(np.int64),
        skipped=skipped,
        skipped_log_probabilities=skipped_logs,
        reference=_reference(saved.get("reference"), logs),
        fewest_others=1 if origin.none_labels else None,
        groups=_groups(saved, count),
    )


def _reference(saved: dict[str, Any] | None, labelled: Floats) -> Reference:
    """Format 2 knows only the labelled rows."""
    if not saved:
        return Reference(np.exp(labelled.max(axis=1)), labelled.argmax(axis=1), None)
    count, n_classes = len(saved["confidence"]), labelled.shape[1]
    return Reference(
        _array(saved, "confidence", count),
        _array(saved, "predicted", count, 0, n_classes - 1).astype(np.int64),
        _familiar(saved["familiar"], n_classes) if saved["familiar"] else None,
    )


def _purpose(saved: dict[str, Any]) -> Purpose:
    """Its values are checked where they are used, as a caller's are."""
    purpose = Purpose(**saved)
    _require(isinstance(purpose.method, str | None), "method")
    _require(isinstance(purpose.settings, dict) and isinstance(purpose.sections, dict), "purpose")
    return purpose


def _groups(saved: dict[str, Any], count: int) -> Groups | None:
    if (names := saved.get("groups")) is None:
        return None
    _require(isinstance(names, list) and len(names) == count and all(isinstance(name, str) for name in names), "groups")
    return read_groups(names, count)


def _origin(saved: dict[str, Any], n_classes: int) -> Origin:
    _require(isinstance(saved, dict), "origin")

    def given(key: str, kind: type) -> Any:
        _require(saved.get(key) is None or isinstance(saved[key], kind), key)
        return saved.get(key)

    if (names := given("class_names", list)) is not None:
        _require(len(names) == n_classes and all(isinstance(name, str | int | float) for name in names), "class_names")
    none_labels = given("none_labels", list) or []
    _require(all(isinstance(label, str) and label for label in none_labels), "none_labels")
    return Origin(
        model=given("model", str),
        fingerprint=given("fingerprint", str),
        preprocessing=given("preprocessing", dict),
        precision=given("precision", str),
        class_names=names,
        adapter=given("adapter", dict) or {},
        none_labels=none_labels,
        version=given("version", str),
        inputs=given("inputs", list),
    )


def _number(saved: dict[str, Any], key: str, least: float, most: float) -> float:
    _require(not isinstance(saved[key], bool) and least <= float(saved[key]) <= most, key)
    return float(saved[key])


def _whole(saved: dict[str, Any], key: str, least: int) -> int:
    _require((number := _number(saved, key, least, 2**53)).is_integer(), key)
    return int(number)


def _array(saved: dict[str, Any], key: str, length: int, least: float = 0, most: float = MOST_PROBABILITY) -> Floats:
    values = np.array(saved[key], np.float64)
    _require(values.shape == (length,) and bool(((values >= least) & (values <= most)).all()), key)
    return values


def _optional_array(saved: dict[str, Any], key: str, most: float) -> Floats:
    return _array(saved, key, len(saved[key]), 0, most) if key in saved else np.zeros(0)


def _require(holds: bool, key: str) -> None:
    if not holds:
        raise ImpossibleError(key)

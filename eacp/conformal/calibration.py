"""Calibrate on labelled outputs, then turn new outputs into sets."""

import json
import math
import os
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from eacp.conformal.arrays import Ints, check_alpha, check_labels
from eacp.conformal.estimate import fit_temperature, mass_inside
from eacp.conformal.outputs import Outputs, as_outputs
from eacp.conformal.quantile import conformal_threshold
from eacp.conformal.rules import find_rule
from eacp.conformal.rules.base import LabelledRule, Rule, Threshold
from eacp.conformal.rules.settings import OnlineScore, ProtocolName, QuantileOver, RuleSettings
from eacp.conformal.sets import PredictionSets
from eacp.errors import InputError

FORMAT_NAME = "eacp calibration"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Calibration:
    """What the rules need to know of the labelled data. Made by ``eacp.calibrate``.

    Attributes:
        threshold: τ_D. SplitCP's set holds the classes with at least this probability.
        alpha: The share of misses allowed.
        n: The number of calibration rows.
        n_classes: The number of columns.
    """

    threshold: float
    alpha: float
    n: int
    n_classes: int
    _probabilities: bool = field(repr=False)
    _high_entropy: float = field(repr=False)
    _temperature: float = field(repr=False)
    _coverage_offset: float = field(repr=False)

    def predict(
        self,
        logits: Any,
        rule: str = "ecp2",
        *,
        probabilities: bool | None = None,
        labels: Any = None,
        protocol: ProtocolName = "default",
        beta: float | None = None,
        floor: bool | None = None,
        quantile_over: QuantileOver | None = None,
        batch_size: int = 64,
        online_score: OnlineScore = "probability",
    ) -> PredictionSets:
        """Make a set for each row of ``logits``.

        Args:
            rule: A rule that ``eacp ls methods`` lists, such as ``splitcp``, ``ecp2`` or ``ecp1.5``.
            probabilities: Whether the rows are probabilities. By default, as at calibration.
            labels: The test labels, which only ``oracle`` and the online rules are given.
            protocol: ``"authors"`` takes u for each batch, with no floor, as the authors' code does.
            beta: The level of the entropy quantile u; 1 − α by default.
            floor: Whether ECP's scale is at least 1. Overrides the protocol.
            quantile_over: Take u over the ``"test_set"``, each ``"batch"``, or ``"online"``. Likewise.
            batch_size: The rows in a batch, where u is not taken over the test set.
            online_score: What the online rules track: the true label's ``"probability"``, or ``"nonconformity"``.
        """
        chosen = find_rule(rule)
        settings = RuleSettings.under(
            protocol,
            beta=beta,
            floor=floor,
            quantile_over=quantile_over,
            batch_size=batch_size,
            online_score=online_score,
        )
        if probabilities is None and self._probabilities:
            probabilities = True
        outputs = as_outputs(logits, probabilities, single_row_ok=True)
        return predict_sets(self, outputs, chosen, settings, labels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a small JSON file that ``eacp.load_calibration`` reads."""
        values = {name.lstrip("_"): value for name, value in asdict(self).items()}
        text = json.dumps({"format": FORMAT_NAME, "version": FORMAT_VERSION, **values}, indent=2)
        partial = Path(f"{os.fspath(path)}.partial")
        try:
            partial.write_text(text + "\n", encoding="utf-8")
            partial.replace(path)
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


def calibrate(logits: Any, labels: Any, alpha: float = 0.1, *, probabilities: bool | None = None) -> Calibration:
    """Calibrate on held-out, labelled outputs, for sets that miss the true label at most ``alpha`` of the time.

    ``logits`` is an array, tensor or list of shape (rows, classes). Pass ``probabilities=True`` for softmax outputs.

    >>> rows = [[0.9, 0.1], [0.8, 0.2], [0.3, 0.7], [0.6, 0.4]]
    >>> calibration = calibrate(rows, [0, 0, 1, 1], alpha=0.2, probabilities=True)
    >>> calibration.threshold
    0.4
    >>> list(calibration.predict([[0.5, 0.5], [0.1, 0.9]], rule="splitcp"))
    [[0, 1], [1]]
    """
    outputs = as_outputs(logits, probabilities)
    return calibrate_outputs(outputs, check_labels(labels, outputs.n_rows, outputs.n_classes), check_alpha(alpha))


def calibrate_outputs(outputs: Outputs, labels: Ints, alpha: float) -> Calibration:
    true_label_probabilities = outputs.probability_of(labels)
    splitcp = Threshold(conformal_threshold(true_label_probabilities, alpha))
    temperature = fit_temperature(outputs, labels)
    mass = sum(mass_inside(block, splitcp(block), temperature) for block in outputs.blocks())
    return Calibration(
        threshold=float(splitcp.value),
        alpha=alpha,
        n=outputs.n_rows,
        n_classes=outputs.n_classes,
        _probabilities=outputs.are_probabilities,
        _high_entropy=float(np.quantile(outputs.summary.entropy, 1 - alpha / 2)),
        _temperature=temperature,
        _coverage_offset=float((true_label_probabilities >= splitcp.value).mean() - mass / outputs.n_rows),
    )


def predict_sets(
    calibration: Calibration, outputs: Outputs, rule: Rule | LabelledRule, settings: RuleSettings, labels: Any = None
) -> PredictionSets:
    if outputs.n_classes != calibration.n_classes:
        raise InputError(
            f"These outputs have {outputs.n_classes:,} classes, but the calibration had "
            f"{calibration.n_classes:,}. Use the same model for both, with a row for each example."
        )
    if isinstance(rule, Rule):
        select = rule.fit(calibration, outputs, settings)
    elif labels is None:
        raise InputError(f"The rule '{rule.name}' needs the test labels. Pass labels=, or choose another rule.")
    else:
        select = rule.fit(calibration, outputs, settings, check_labels(labels, outputs.n_rows, outputs.n_classes))

    bits = np.empty((outputs.n_rows, math.ceil(outputs.n_classes / 8)), np.uint8)
    mass = 0.0
    for block in outputs.blocks():
        mask = select(block)
        bits[block.rows] = np.packbits(mask, axis=1)
        mass += mass_inside(block, mask, calibration._temperature)
    return PredictionSets(
        bits,
        outputs.n_classes,
        outputs.summary,
        entropy_quantile=float(np.quantile(outputs.summary.entropy, settings.level(calibration.alpha))),
        estimated_coverage=float(np.clip(mass / outputs.n_rows + calibration._coverage_offset, 0, 1)),
    )


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a file that ``Calibration.save`` wrote."""
    try:
        saved = json.loads(Path(path).read_bytes())
        if saved["format"] != FORMAT_NAME:
            raise ValueError(saved["format"])
        if saved["version"] <= FORMAT_VERSION:
            kinds: dict[str, Any] = {item.name: item.type for item in fields(Calibration)}
            return Calibration(**{name: kind(saved[name.lstrip("_")]) for name, kind in kinds.items()})
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a saved calibration, or is damaged. Calibrate and save again.") from error
    raise InputError(f"{path} was saved by a newer eacp (format {saved['version']}). Upgrade eacp to read it.")

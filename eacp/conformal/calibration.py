"""Calibrate on labelled outputs, then turn new outputs into sets."""

import math
import os
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from eacp.conformal.arrays import Ints, check_alpha
from eacp.conformal.balance import class_weights
from eacp.conformal.blocks import Block
from eacp.conformal.calibration_file import read_calibration, write_calibration
from eacp.conformal.classes import Classes, Name
from eacp.conformal.estimate import mass_inside
from eacp.conformal.evidence import ClassShares, Evidence, Scores
from eacp.conformal.frames import check_labels, match_columns, name_columns
from eacp.conformal.origin import Origin
from eacp.conformal.outputs import Outputs, as_outputs, check_features
from eacp.conformal.quantile import conformal_threshold
from eacp.conformal.rules import find_rule
from eacp.conformal.rules.base import LabelledRule, Rule, Selector, Threshold
from eacp.conformal.rules.settings import OnlineScore, ProtocolName, QuantileOver, RuleSettings
from eacp.conformal.sets import PredictionSets
from eacp.conformal.tripwire import warn_of_labels
from eacp.errors import InputError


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
    _mass: float = field(repr=False)
    _scores: Scores = field(repr=False, compare=False)
    _classes: ClassShares = field(repr=False, compare=False)
    _evidence: Evidence | None = field(default=None, repr=False, compare=False)
    _origin: Origin = field(default_factory=Origin, repr=False, compare=False)
    _adapted: "Calibration | None" = field(default=None, repr=False, compare=False)
    """Of the same data through an adapter, for the rules that compare test with calibration outputs."""

    @property
    def model(self) -> str | None:
        """The name of the model that it was made for; None if it was made from logits."""
        return self._origin.model

    @property
    def classes(self) -> list[Name] | None:
        """The name of each class, in the order of the sets' indices; None if they have no names."""
        return self._origin.class_names and list(self._origin.class_names)

    def predict(
        self,
        logits: Any,
        rule: str = "ecp2",
        *,
        probabilities: bool | None = None,
        classes: Any = None,
        labels: Any = None,
        features: Any = None,
        protocol: ProtocolName = "default",
        beta: float | None = None,
        floor: bool | None = None,
        quantile_over: QuantileOver | None = None,
        batch_size: int = 64,
        online_score: OnlineScore = "probability",
        randomise: bool = True,
        k_reg: int = 5,
        penalty: float = 0.01,
        radius: float | None = None,
        seed: int = 0,
    ) -> PredictionSets:
        """Make a set for each row of ``logits``. Named columns, as in a DataFrame, may come in any order.

        Args:
            rule: A rule that ``eacp ls methods`` lists, such as ``splitcp``, ``ecp2`` or ``ecp1.5``.
            probabilities: Whether the rows are probabilities. By default, as at calibration.
            classes: The names of a plain array's columns, if their order may not be the calibration's.
            labels: The test labels, which only ``oracle`` and the online rules are given.
            features: The penultimate features, for ``wcp``. Without them it uses the logits.
            protocol: ``"authors"`` takes u for each batch, with no floor, as the authors' code does.
            beta: The level of the entropy quantile u; 1 − α by default.
            floor: Whether ECP's scale is at least 1. Overrides the protocol.
            quantile_over: Take u over the ``"test_set"``, each ``"batch"``, or ``"online"``. Likewise.
            batch_size: The rows in a batch, where u is not taken over the test set.
            online_score: What the online rules track: the true label's ``"probability"``, or ``"nonconformity"``.
            randomise: Whether ``aps`` and ``raps`` draw lots for a set's last class. If not, they over-cover.
            k_reg: The ranks that ``raps`` does not penalise.
            penalty: What each further rank costs in ``raps``.
            radius: The chi-square radius for ``rc``. By default it is estimated from the calibration features.
            seed: For the rules that draw random numbers.
        """
        chosen = find_rule(rule)
        settings = RuleSettings.under(
            protocol,
            beta=beta,
            floor=floor,
            quantile_over=quantile_over,
            batch_size=batch_size,
            online_score=online_score,
            randomise=randomise,
            k_reg=k_reg,
            penalty=penalty,
            radius=radius,
            seed=seed,
        )
        if probabilities is None and self._probabilities:
            probabilities = True
        known = Classes.of(self.n_classes, self.classes)
        matrix = match_columns(logits, classes, known, by_name=self.model is None)
        outputs = with_features(as_outputs(matrix, probabilities, single_row_ok=True), features)
        if labels is not None and isinstance(chosen, LabelledRule):
            labels = check_labels(labels, outputs.n_rows, outputs.n_classes, self.classes)
        return predict_sets(self, outputs, chosen, settings, labels)._for_caller(self.classes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file that ``eacp.load_calibration`` reads."""
        write_calibration(path, self)

    def _through(self, adapter: dict[str, Any], method: str, subject: str) -> "Calibration":
        """The one that saw its data through this adapter."""
        if self._adapted is None:
            problem = "was made with no adapter"
        elif differences := self._adapted._origin.adapter_differences(adapter):
            problem = f"was made with the adapter's {differences[0]}"
        else:
            return self._adapted
        raise InputError(
            f"{method} compares adapted test outputs with adapted calibration outputs, but {subject} {problem}. "
            "Calibrate again with this method and its settings."
        )

    def _require_evidence(self, rule: str) -> Evidence:
        if self._evidence is None:
            raise InputError(f"{rule} needs the calibration outputs, which a saved calibration lacks. Calibrate anew.")
        return self._evidence


def calibrate(
    logits: Any,
    labels: Any,
    alpha: float = 0.1,
    *,
    probabilities: bool | None = None,
    features: Any = None,
    classes: Any = None,
    allow_chance: bool = False,
) -> Calibration:
    """Calibrate on held-out, labelled outputs, for sets that miss the true label at most ``alpha`` of the time.

    Args:
        logits: An array, tensor, list or DataFrame of shape (rows, classes). A DataFrame's columns name the classes.
        labels: For each row, its class's index or name. If the names are numbers, a number is a name.
        probabilities: Whether the rows are softmax outputs.
        features: The penultimate features, which only ``rc`` and ``wcp`` look at.
        classes: The names of an array's columns, or which of a DataFrame's columns are classes.
        allow_chance: Do not warn when the labels seem to have nothing to do with the outputs.

    >>> rows = [[0.9, 0.1], [0.8, 0.2], [0.3, 0.7], [0.6, 0.4]]
    >>> calibration = calibrate(rows, [0, 0, 1, 1], alpha=0.2, probabilities=True)
    >>> calibration.threshold
    0.4
    >>> list(calibration.predict([[0.5, 0.5], [0.1, 0.9]], rule="splitcp"))
    [[0, 1], [1]]
    """
    alpha, (matrix, names) = check_alpha(alpha), name_columns(logits, labels, classes)
    outputs = with_features(as_outputs(matrix, probabilities), features)
    evidence = Evidence(outputs, check_labels(labels, outputs.n_rows, outputs.n_classes, names))
    calibration = replace(_calibrate(evidence, alpha), _origin=Origin(class_names=names))
    if not allow_chance:
        warn_of_labels(outputs.summary.predicted, evidence.labels, outputs.n_classes)
    return calibration


def calibrate_on(evidence: Evidence, alpha: float) -> Calibration:
    return evidence.outputs.memoised(("calibration", evidence, alpha), lambda: _calibrate(evidence, alpha))


def _calibrate(evidence: Evidence, alpha: float) -> Calibration:
    outputs, scores = evidence.outputs, evidence.scores
    splitcp = Threshold(conformal_threshold(scores.probability, alpha))
    temperature = evidence.temperature

    def masses(block: Block) -> tuple[float, float]:
        mask = splitcp(block)
        inside = block.probabilities_at(*np.divmod(np.flatnonzero(mask), outputs.n_classes))
        return inside.sum(), mass_inside(block, mask, temperature)

    mass, scaled_mass = np.sum([*outputs.map(masses)], axis=0) / outputs.n_rows
    return Calibration(
        threshold=float(splitcp.value),
        alpha=alpha,
        n=outputs.n_rows,
        n_classes=outputs.n_classes,
        _probabilities=outputs.are_probabilities,
        _high_entropy=float(np.quantile(outputs.summary.entropy, 1 - alpha / 2)),
        _temperature=temperature,
        _coverage_offset=float((scores.probability >= splitcp.value).mean() - scaled_mass),
        _mass=float(mass),
        _scores=scores,
        _classes=evidence.class_shares,
        _evidence=evidence,
    )


def with_features(outputs: Outputs, features: Any) -> Outputs:
    if features is not None:
        outputs.read_features = partial(np.asarray, check_features(features, outputs.n_rows))
    return outputs


def fit_rule(
    calibration: Calibration,
    outputs: Outputs,
    rule: Rule | LabelledRule,
    settings: RuleSettings,
    labels: Ints | None = None,
) -> Selector:
    if outputs.n_classes != calibration.n_classes:
        raise InputError(
            f"These outputs have {outputs.n_classes:,} classes, but the calibration had "
            f"{calibration.n_classes:,}. Use the same model for both, with a row for each example."
        )
    if isinstance(rule, Rule):
        return rule.fit(calibration, outputs, settings)
    if labels is None:
        raise InputError(f"The rule '{rule.name}' needs the test labels. Pass labels=, or choose another rule.")
    return rule.fit(calibration, outputs, settings, labels)


def predict_sets(
    calibration: Calibration,
    outputs: Outputs,
    rule: Rule | LabelledRule,
    settings: RuleSettings,
    labels: Ints | None = None,
) -> PredictionSets:
    select = fit_rule(calibration, outputs, rule, settings, labels)
    bits = np.empty((outputs.n_rows, math.ceil(outputs.n_classes / 8)), np.uint8)
    # A run of one easy class makes a model surer. That costs auto only larger sets, but here it is a false alarm.
    weights = None if rule.estimate_is_circular else class_weights(calibration, outputs, if_surer=False)

    def fill(block: Block) -> float:
        mask = outputs.restrict(select(block))
        bits[block.rows] = np.packbits(mask, axis=1)
        return 0 if rule.estimate_is_circular else mass_inside(block, mask, calibration._temperature, weights)

    estimate = float(np.clip(sum(outputs.map(fill)) / outputs.n_rows + calibration._coverage_offset, 0, 1))
    return PredictionSets(
        bits,
        outputs.n_classes,
        outputs.summary,
        entropy_quantile=float(np.quantile(outputs.summary.entropy, settings.level(calibration.alpha))),
        estimated_coverage=None if rule.estimate_is_circular else estimate,
        details=select.details if isinstance(select, Threshold) else {},
    )


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a file that ``Calibration.save`` wrote."""
    return read_calibration(path, Calibration)

"""The public way in for arrays: calibrate on labelled outputs, then turn new outputs into sets."""

import os
from dataclasses import dataclass
from typing import Any

from eacp.adaptation import FROZEN
from eacp.conformal.arrays import check_alpha
from eacp.conformal.calibration_file import read_calibration, write_calibration
from eacp.conformal.classes.frames import check_labels, match_columns, name_columns
from eacp.conformal.classes.names import Classes, Name
from eacp.conformal.classes.pandas_index import aligned, index_of
from eacp.conformal.evidence import Evidence
from eacp.conformal.few_labels.decisions import Decisions
from eacp.conformal.few_labels.known import check_none_labels
from eacp.conformal.few_labels.triage import Limit
from eacp.conformal.origin import Origin, check_version
from eacp.conformal.outputs import Outputs, as_outputs
from eacp.conformal.predicting import is_unfamiliar, known_for
from eacp.conformal.rules import find_rule, rule_settings
from eacp.conformal.rules.usual import usual_method, usual_settings
from eacp.conformal.sets.prediction_sets import PredictionSets
from eacp.conformal.stats import CalibrationStats, summarise
from eacp.conformal.strata import read_groups
from eacp.conformal.tripwire import check_calibration_labels
from eacp.errors import InputError
from eacp.predict.method import Method
from eacp.predict.policy import Policy


@dataclass(frozen=True, repr=False)
class Calibration:
    """What the rules need to know of the labelled data. Made by ``eacp.calibrate``."""

    _stats: CalibrationStats

    def __repr__(self) -> str:
        return f"Calibration(threshold={self.threshold}, alpha={self.alpha}, n={self.n}, n_classes={self.n_classes})"

    @property
    def threshold(self) -> float:
        """τ_D. SplitCP's set holds the classes with at least this probability."""
        return self._stats.threshold

    @property
    def alpha(self) -> float:
        """The share of misses allowed."""
        return self._stats.alpha

    @property
    def n(self) -> int:
        """The number of calibration rows."""
        return self._stats.n

    @property
    def n_classes(self) -> int:
        """How many classes the model has."""
        return self._stats.n_classes

    @property
    def model(self) -> str | None:
        """The name of the model that it was made for; None if it was made from logits."""
        return self._stats.origin.model

    @property
    def classes(self) -> list[Name] | None:
        """The name of each class, in the order of the sets' indices; None if they have no names."""
        return self._stats.origin.class_names and list(self._stats.origin.class_names)

    @property
    def none_labels(self) -> list[str]:
        """The labels that mean "none of these", as text."""
        return list(self._stats.origin.none_labels)

    def predict(
        self,
        logits: Any,
        rule: str | None = None,
        *,
        probabilities: bool | None = None,
        classes: Any = None,
        model_version: Any = None,
        known: Any = None,
        groups: Any = None,
        labels: Any = None,
        features: Any = None,
        **settings: Any,
    ) -> PredictionSets:
        """Make a set for each row of ``logits``. Named columns, as in a DataFrame, may come in any order.

        A setting that is left out is the one that the calibration was made for, if it was saved with one.

        Args:
            rule: A rule that ``eacp ls methods`` lists, such as ``splitcp``, ``ecp2`` or ``ecp1.5``. By default
                ``certified`` if there are labels for it, else the one that the calibration was made for, else ``auto``.
            probabilities: Whether the rows are probabilities. By default, their values and the calibration tell.
            classes: The names of a plain array's columns, if their order may not be the calibration's.
            model_version: That of the model that gave these rows. It is refused if the calibration names another.
            known: For ``certified``: ``{row: label}``, or a Series, for a few rows drawn at random. A drawn row
                that has no label counts as a miss.
            groups: Each row's group, for a threshold each. For ``certified``, and ``splitcp`` if calibration had them.
            labels: The test labels, which only ``oracle`` and the online rules are given.
            features: The penultimate features, for ``wcp``. Without them it uses the logits.
            settings: The rule's, named as in an experiment file but without their sections: ``confidence``,
                ``by_class``, ``non_empty``, ``protocol``, ``beta``, ``floor``, ``quantile_over``, ``batch_size``,
                ``online_score``, ``randomise``, ``k_reg``, ``penalty``, ``radius``, ``seed``, and a rule's own options.
        """
        policy = self._policy(rule, known, settings | {"by_group": None if groups is None else True})
        outputs, index = self._read(logits, probabilities, classes, model_version, features, groups)
        if labels is not None and policy.method.sees_labels:
            labels = aligned(labels, index, "labels")
            labels = check_labels(labels, outputs.n_rows, outputs.n_classes, self.classes, self.none_labels)
        few = known_for(self._stats, outputs, known, index)
        return policy.apply(outputs, labels, few)._for_caller(self.classes, index)

    def certify(
        self,
        logits: Any,
        known: Any,
        *,
        confidence: float | None = None,
        groups: Any = None,
        probabilities: bool | None = None,
        classes: Any = None,
        model_version: Any = None,
    ) -> "Calibration":
        """A calibration whose rule ``certified`` serves later rows of the same distribution, with no further labels.

        The arguments are as in ``predict``. The result can be saved.
        """
        outputs, index = self._read(logits, probabilities, classes, model_version, None, groups)
        if (few := known_for(self._stats, outputs, known, index)) is None:
            raise InputError("known is None. Pass {row: label} for a few rows that sample() drew.")
        stats = self._policy(None, known, {"confidence": confidence}).certified(outputs, few).calibration
        return Calibration(stats.of_version(check_version(model_version), "The calibration"))

    def triage(
        self,
        logits: Any,
        max_error: float = 0.1,
        confidence: float = 0.9,
        *,
        known: Any = None,
        probabilities: bool | None = None,
        classes: Any = None,
        model_version: Any = None,
        seed: int = 0,
    ) -> Decisions:
        """Accept as many predictions as possible, so that with this confidence at most ``max_error`` of them are wrong.

        With ``known``, the labels of about 150 random rows, that holds under any shift. Without, it holds only if
        nothing has shifted, and where the outputs show shift nothing is accepted. The rest need review, for which
        ``sets`` has those of ``predict``. The other arguments are as in ``predict``.
        """
        limit, policy = Limit(max_error, confidence), self._policy(None, known, {"by_group": False, "seed": seed})
        outputs, index = self._read(logits, probabilities, classes, model_version)
        return policy.decisions(outputs, limit, known_for(self._stats, outputs, known, index), index)

    def is_unfamiliar(self, logits: Any, *, probabilities: bool | None = None, classes: Any = None) -> bool | None:
        """Whether these rows lie where the calibration's did not, so that no estimate of coverage is to be trusted.

        False is no assurance. None means that it cannot tell: the rows are too few, here or at calibration, or the
        calibration was saved by an older eacp. The arguments are as in ``predict``.
        """
        return is_unfamiliar(self._stats, self._read(logits, probabilities, classes)[0])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file that ``eacp.load_calibration`` reads."""
        write_calibration(path, self._stats)

    def _policy(self, name: str | None, known: Any, given: dict[str, Any]) -> Policy:
        usual = usual_method(self._stats, has_known=known is not None, can_adapt=False)
        rule = find_rule(usual if name is None else name)
        given = {name: value for name, value in given.items() if value is not None}
        settings = rule_settings(**(usual_settings(self._stats, rule) | given))
        return Policy(Method(rule.name, FROZEN, rule), self._stats, settings)

    def _read(
        self,
        logits: Any,
        probabilities: bool | None,
        classes: Any,
        version: Any = None,
        features: Any = None,
        groups: Any = None,
    ) -> tuple[Outputs, Any]:
        """The outputs, and their pandas index if they have one."""
        self._stats.origin.refuse_other_version(check_version(version), "The calibration")
        matrix = match_columns(logits, classes, Classes.of(self.n_classes, self.classes), by_name=self.model is None)
        outputs = as_outputs(matrix, probabilities, features, calibrated_on=self._stats.are_probabilities)
        index = index_of(logits, outputs.n_rows)
        outputs.groups = None if groups is None else read_groups(groups, outputs.n_rows, index)
        return outputs, index


def calibrate(
    logits: Any,
    labels: Any,
    alpha: float = 0.1,
    *,
    probabilities: bool | None = None,
    features: Any = None,
    classes: Any = None,
    none_labels: Any = None,
    groups: Any = None,
    model_version: Any = None,
    allow_chance: bool = False,
) -> Calibration:
    """Calibrate on held-out, labelled outputs, for sets that miss the true label at most ``alpha`` of the time.

    Args:
        logits: An array, tensor, list or DataFrame of shape (rows, classes). A DataFrame's columns name the classes.
        labels: For each row, its class's index or name. If the names are numbers, a number is a name. A Series goes
            with a DataFrame by their index.
        probabilities: Whether the rows are probabilities, or percentages. By default their values tell.
        features: The penultimate features, which only ``rc`` and ``wcp`` look at.
        classes: The names of an array's columns, or which of a DataFrame's columns are classes.
        none_labels: Labels that mean "none of these". Such rows are left out here, and later out of the coverage.
        groups: Each row's group, such as its hospital, so that ``predict`` can give each group a threshold.
        model_version: Your name for the model that gave the outputs, so that another's are refused later.
        allow_chance: Go on even if the labels seem unrelated to the outputs, or seem to be the model's predictions.

    >>> rows = [[0.9, 0.1], [0.8, 0.2], [0.3, 0.7], [0.6, 0.4]]
    >>> calibration = calibrate(rows, [0, 0, 1, 1], alpha=0.2)
    >>> calibration.threshold
    0.4
    >>> list(calibration.predict([[0.5, 0.5], [0.1, 0.9]], rule="splitcp"))
    [[0, 1], [1]]
    """
    if hasattr(logits, "predict_proba") or callable(logits):
        raise InputError(
            f"eacp.calibrate takes a model's outputs, not the {type(logits).__name__} itself. "
            "Call eacp.Predictor(model).calibrate(inputs, labels)."
        )
    none_labels, index = check_none_labels(none_labels), index_of(logits)
    labels = aligned(labels, index, "labels")
    alpha, (matrix, names) = check_alpha(alpha), name_columns(logits, labels, classes, none_labels)
    given = as_outputs(matrix, probabilities, features)
    outputs = given.own_copy() or given
    outputs.read_features = given.read_features
    outputs.groups = None if groups is None else read_groups(groups, outputs.n_rows, index)
    outputs.origin = Origin(class_names=names, none_labels=none_labels, version=check_version(model_version))
    evidence = Evidence.of(outputs, check_labels(labels, outputs.n_rows, outputs.n_classes, names, none_labels))
    evidence.warn_of_rows()
    stats = summarise(evidence, alpha)
    if not allow_chance:
        check_calibration_labels(evidence)
    return Calibration(stats.settled() if outputs is given else stats)


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a file that ``Calibration.save`` wrote."""
    return Calibration(read_calibration(path))

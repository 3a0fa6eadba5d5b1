"""A calibration as a small reference, which tasks can hand on: to cached passes over labelled data, or to a file."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from eacp.adaptation import describe_adapter, with_calibrated_rate
from eacp.conformal.calibration_file import from_json, read_calibration, to_json
from eacp.conformal.classes.names import Classes
from eacp.conformal.evidence import Evidence
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.base import Rule
from eacp.conformal.stats import CalibrationStats, calibrate_on
from eacp.conformal.strata import Division, Stratified
from eacp.conformal.tripwire import suspect_calibration
from eacp.data.imagenet_classes import classes_named, imagenet_classes
from eacp.errors import InputError, setting
from eacp.inference.cached.engine import open_pass
from eacp.inference.cached.passes import CachedPass
from eacp.inference.cached.references import ModelRef
from eacp.predict.method import Method
from eacp.predict.policy import Policy
from eacp.predict.settings import MethodSettings
from eacp.store.index import deposit, withdraw

logger = logging.getLogger(__name__)

REMEDY = "Name the calibration data in place of the file."


class CalibrationPasses(NamedTuple):
    frozen: CachedPass
    adapted: CachedPass | None = None
    """The same data through the test pass's adapter, for the rules that compare the two."""

    @property
    def name(self) -> str:
        return self.frozen.plan.data.name

    def stats(self, alpha: float) -> CalibrationStats:
        return calibrate_on(evidence_of(self.frozen), alpha, evidence_of(self.adapted) if self.adapted else None)


@lru_cache(maxsize=2)
def evidence_of(cached: CachedPass) -> Evidence:
    """Every shift of a model shares it."""
    _, outputs, labels = open_pass(cached)
    if labels is None:
        raise InputError(f"{cached.plan.data.name} has no labels, so it cannot calibrate.")
    return Evidence.of(outputs, labels)


def calibrate_pass(cached: CachedPass, alphas: list[float], *, allow_chance: bool = False) -> None:
    """Refuse labels that look wrong, and have the calibrations ready."""
    evidence = evidence_of(cached)
    evidence.warn_of_rows()
    if not allow_chance and (finding := suspect_calibration(evidence)):
        raise InputError(
            f"Calibrating {cached.plan}: {finding}.\nCorrect that, or add {setting('allow_chance')} to go on anyway."
        )
    for alpha in alphas:
        calibrate_on(evidence, alpha)


@dataclass(frozen=True)
class SavedCalibration:
    """The file's content as it was when read."""

    name: str
    key: str

    @staticmethod
    def read(name: str, path: Path, none_labels: Sequence[str] = ()) -> "SavedCalibration":
        """With these none-labels besides its own."""
        stats = read_calibration(path).with_none_labels(none_labels)
        return SavedCalibration(name, deposit(to_json(stats)))

    @property
    def none_labels(self) -> list[str]:
        return self.stats().origin.none_labels

    def stats(self, alpha: float | None = None) -> CalibrationStats:
        stats = _withdraw(self.key)
        stats.require_alpha(alpha, self.name, setting("alpha"))
        return stats

    def classes(self) -> Classes:
        """As for saved outputs, a thousand classes without names are ImageNet's."""
        classes = classes_named(self.stats().n_classes, self.stats().origin.class_names)
        classes = imagenet_classes() if classes.count == 1000 and not classes.names else classes
        return classes.with_none_labels(self.none_labels)

    def check_method(self, method: Method, settings: MethodSettings, batch_size: int) -> None:
        if method.needs_fisher:
            raise InputError(f"{method.name} needs more of the calibration data than {self.name} holds. {REMEDY}")
        stats = self.stats()
        adaptation = with_calibrated_rate(method.adapter, settings.adaptation, stats)
        adapter = describe_adapter(method.adapter, adaptation, stats.n_classes, settings.protocol, batch_size)
        Policy(method, stats, settings.rule_settings()).check(adapter, self.name, REMEDY)

    def check_division(self, method: Method, settings: MethodSettings, *, has_known: bool) -> None:
        """Refuse thresholds by class or by group, if the rule needs these rows for them and cannot divide them."""
        rule, stats = method.rule, self.stats()
        if method.sees_labels or (rule.uses_known and has_known):
            return
        if settings.by_class and stats.labels is None and not (rule.uses_known or rule.pools_rows):
            raise InputError(f"{self.name} was saved by an older eacp, without its rows' classes. Calibrate again.")
        labelled = stats.certificate if rule.uses_known else stats
        if settings.by_group and labelled and labelled.groups is None:
            again = f"eacp calibrate{' --certify' * rule.uses_known}"
            raise InputError(
                f"{method.name} needs each calibration row's group, but {self.name} does not know its rows' groups. "
                f"Run '{again}' again with {setting('group_column')}."
            )

    def check_model(self, model: ModelRef, precision: str) -> None:
        stats = self.stats()
        stats.origin.refuse_other_model(model.origin(precision), self.name)
        if model.classes().count != stats.n_classes:
            raise InputError(
                f"{self.name} has {stats.n_classes:,} classes, but {model.name} has {model.classes().count:,}. "
                "Calibrate this model."
            )
        if model.card_key and not stats.origin.fingerprint:
            logger.info("%s was made from logits alone, so it is taken on trust to be %s's", self.name, model.name)


CalibrationRef = CalibrationPasses | SavedCalibration


def require_group_column(settings: MethodSettings) -> None:
    if settings.by_group and not settings.tables.group_column:
        raise InputError(
            f"{setting('by_group')} needs each row's group. Name their column with {setting('group_column')}."
        )


def division_for_later(policy: Policy) -> Division | None:
    """Which classes or known groups will have a threshold of their own, if the labelled rows alone decide that."""
    rule, stats, settings = policy.method.rule, policy.stats, policy.settings
    if not (settings.by_class or settings.by_group) or not isinstance(rule, Rule) or rule.pools_rows is not False:
        return None
    labelled = stats.certificate if rule.uses_known and stats.certificate else stats
    unseen = Outputs(list, 0, stats.n_classes, groups=labelled.groups)
    select = rule.fit(stats, unseen, settings)
    return select.division if isinstance(select, Stratified) else None


@lru_cache(maxsize=2)
def _withdraw(key: str) -> CalibrationStats:
    return from_json(withdraw(key))

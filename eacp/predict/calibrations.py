"""The calibration pass as evidence, which every shift of a model shares."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from eacp.adaptation import FROZEN, describe_adapter
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.calibration import Calibration, calibrate_on, load_calibration
from eacp.conformal.calibration_file import from_json, to_json
from eacp.conformal.classes import Classes, Name
from eacp.conformal.evidence import Evidence
from eacp.conformal.origin import Origin
from eacp.conformal.rules.settings import ProtocolName
from eacp.conformal.tripwire import suspect_labels
from eacp.data.imagenet_classes import classes_named, imagenet_classes
from eacp.errors import InputError
from eacp.inference.cached import open_pass
from eacp.inference.plan import CachedPass
from eacp.inference.references import ModelRef
from eacp.predict.method import Method
from eacp.store.index import deposit, withdraw


class CalibrationPasses(NamedTuple):
    frozen: CachedPass
    adapted: CachedPass | None = None
    """The same data through the test pass's adapter, for the rules that compare the two."""

    @property
    def name(self) -> str:
        return self.frozen.plan.data.name

    def evidence(self, method: Method) -> Evidence:
        return evidence_of(self.adapted if self.adapted and method.rule.compares_outputs else self.frozen)

    def calibration(self, method: Method, alpha: float) -> Calibration:
        return calibrate_on(self.evidence(method), alpha)

    def whole(self, alpha: float) -> Calibration:
        """As it is saved: with its origin, and the adapted one inside."""

        def of(cached: CachedPass) -> Calibration:
            plan = cached.plan
            origin = origin_of(plan.model, None if plan.data.is_saved else plan.precision)
            adapter = describe_adapter(
                plan.adapter, plan.settings, plan.model.classes().count, plan.protocol, plan.batch_size
            )
            return replace(calibrate_on(evidence_of(cached), alpha), _origin=replace(origin, adapter=adapter))

        return replace(of(self.frozen), _adapted=of(self.adapted) if self.adapted else None)


@lru_cache(maxsize=2)
def evidence_of(cached: CachedPass) -> Evidence:
    _, outputs, labels, _ = open_pass(cached)
    if labels is None:
        raise InputError(f"{cached.plan.data.name} has no labels, so it cannot calibrate.")
    return Evidence(outputs, labels)


def calibrate_pass(cached: CachedPass, alphas: list[float], *, allow_chance: bool = False) -> None:
    """Refuse labels that look wrong, and have the calibrations ready."""
    evidence = evidence_of(cached)
    outputs = evidence.outputs
    if not allow_chance and (finding := suspect_labels(outputs.summary.predicted, evidence.labels, outputs.n_classes)):
        raise InputError(f"Calibrating {cached.plan}: {finding}.\nCorrect that, or add --allow-chance to go on anyway.")
    for alpha in alphas:
        calibrate_on(evidence, alpha)


logger = logging.getLogger(__name__)

REMEDY = "Name the calibration data in place of the file."


@dataclass(frozen=True)
class SavedCalibration:
    """A small reference to the file's content as it was when read."""

    name: str
    key: str

    @staticmethod
    def read(name: str, path: Path) -> "SavedCalibration":
        return SavedCalibration(name, deposit(to_json(load_calibration(path))))

    def whole(self, alpha: float | None = None) -> Calibration:
        calibration = _withdraw(self.key)
        if alpha is not None and abs(alpha - calibration.alpha) > 1e-12:
            raise InputError(
                f"{self.name} was made for alpha = {calibration.alpha:g}, not {alpha:g}. Leave out --alpha, or "
                "calibrate again."
            )
        return calibration

    def calibration(self, method: Method, alpha: float) -> Calibration:
        whole = self.whole(alpha)
        return whole._adapted if whole._adapted and method.adapter != FROZEN and method.rule.compares_outputs else whole

    def classes(self) -> Classes:
        """As for saved outputs, a thousand classes without names are ImageNet's."""
        count, names = self.whole().n_classes, self.whole()._origin.class_names
        classes = classes_named(count, names)
        return imagenet_classes() if count == 1000 and not classes.names else classes

    def check_methods(
        self,
        methods: Iterable[Method],
        settings: AdapterSettings,
        protocol: ProtocolName,
        batch_size: int,
        radius: float | None = None,
    ) -> None:
        for method in methods:
            needs_outputs = method.rule.needs_calibration_outputs and (method.rule.name != "rc" or radius is None)
            if needs_outputs or method.needs_fisher:
                raise InputError(f"{method.name} needs more of the calibration data than {self.name} holds. {REMEDY}")
            if method.adapts_on_calibration:
                adapter = describe_adapter(method.adapter, settings, self.whole().n_classes, protocol, batch_size)
                self.whole()._through(adapter, method.name, self.name)

    def check_model(self, model: ModelRef, precision: str) -> None:
        calibration = self.whole()
        calibration._origin.refuse_other_model(origin_of(model, precision), self.name)
        if model.classes().count != calibration.n_classes:
            raise InputError(
                f"{self.name} has {calibration.n_classes:,} classes, but {model.name} has {model.classes().count:,}. "
                "Calibrate this model."
            )
        if model.card_key and not calibration._origin.fingerprint:
            logger.info("%s was made from logits alone, so it is taken on trust to be %s's", self.name, model.name)


def refuse_unsavable(method: Method, *, as_file: bool) -> None:
    """A saved predictor keeps an adapter's Fisher information, which a calibration file does not."""
    if method.rule.needs_calibration_outputs or (as_file and method.needs_fisher):
        raise InputError(
            f"{method.name} needs more of the calibration data than a saved calibration holds. Save one for a method "
            f"such as auto, or give {method.name} the data itself as --calibration."
        )


def origin_of(model: ModelRef, precision: str | None) -> Origin:
    names: list[Name] | None = [*given] if (given := model.classes().names) else None
    if model.card_key is None:
        return Origin(class_names=names)
    card = model.card()
    return Origin(model.name, card.fingerprint, card.preprocessing.model_dump(mode="json"), precision, names)


@lru_cache(maxsize=2)
def _withdraw(key: str) -> Calibration:
    return from_json(withdraw(key), Calibration)

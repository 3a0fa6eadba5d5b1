"""A calibration file in place of calibration data."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from eacp.adaptation import FROZEN, describe_adapter
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.calibration import Calibration, load_calibration
from eacp.conformal.classes import Classes, Name
from eacp.conformal.origin import Origin
from eacp.conformal.rules.settings import ProtocolName
from eacp.conformal.saving import from_json, to_json
from eacp.data.imagenet import classes_named, imagenet_classes
from eacp.errors import InputError
from eacp.methods import Method
from eacp.references import ModelRef
from eacp.store.index import deposit, withdraw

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

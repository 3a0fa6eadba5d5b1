"""Models and data as small references, which tasks hand to each other in place of the things themselves."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any

from eacp.conformal.classes.names import Classes, Name
from eacp.conformal.origin import Origin
from eacp.data.imageset import ImageSet
from eacp.data.inputs import InputSet
from eacp.data.saved import SavedSet
from eacp.data.textset import TextSet
from eacp.models.cards import ModelCard, make_card
from eacp.models.names import parse_model
from eacp.store.index import deposit, withdraw

NO_MODEL = "saved outputs"


@dataclass(frozen=True)
class ModelRef:
    name: str
    classes_key: str
    card_key: str | None = None
    """None for a model that is known only by its saved outputs."""

    @staticmethod
    def of(name: str, classes: Classes, card: ModelCard | None = None) -> "ModelRef":
        return ModelRef(name, deposit(asdict(classes)), deposit(card.to_json()) if card else None)

    @staticmethod
    def fetch(name: str, location: str) -> "ModelRef":
        card = make_card(parse_model(location))
        return ModelRef.of(name, card.classes, card)

    def classes(self) -> Classes:
        return Classes(**withdraw(self.classes_key))

    def with_none_labels(self, labels: Sequence[str]) -> "ModelRef":
        return replace(self, classes_key=deposit(asdict(self.classes().with_none_labels(labels)))) if labels else self

    def card(self) -> ModelCard:
        if self.card_key is None:
            raise TypeError(f"{self.name} has no network")
        return ModelCard.from_json(withdraw(self.card_key))

    def origin(self, precision: str | None) -> Origin:
        classes = self.classes()
        names: list[Name] | None = [*classes.names] if classes.names else None
        if self.card_key is None:
            return Origin(class_names=names, none_labels=classes.none_labels)
        card = self.card()
        return Origin(
            self.name,
            card.fingerprint,
            card.preprocessing.model_dump(mode="json"),
            precision,
            names,
            none_labels=classes.none_labels,
        )


@lru_cache(maxsize=2)
def _listed(key: str) -> Any:
    """A key always names the same listing. A long one is slow to read and check, and most steps ask for it."""
    return withdraw(key)


@dataclass(frozen=True)
class DataRef:
    name: str
    key: str
    is_saved: bool
    n_skipped: int = 0
    batch_size: int | None = None
    """The batch size that goes with the data set, if it has one."""
    is_text: bool = False

    @staticmethod
    def of(listing: InputSet | SavedSet) -> "DataRef":
        if isinstance(listing, SavedSet):
            return DataRef(listing.name, deposit(listing.to_json()), is_saved=True)
        key, is_text = deposit(listing.to_json()), isinstance(listing, TextSet)
        return DataRef(listing.name, key, False, len(listing.skipped), listing.batch_size, is_text)

    def listing(self) -> InputSet | SavedSet:
        return SavedSet(**_listed(self.key)) if self.is_saved else self.inputs()

    def classes(self, none_labels: Sequence[str] = ()) -> Classes:
        """Of the model that made these saved outputs."""
        return SavedSet(**_listed(self.key)).classes(none_labels)

    def inputs(self) -> InputSet:
        return TextSet(**_listed(self.key)) if self.is_text else self.images()

    def images(self) -> ImageSet:
        return ImageSet(**_listed(self.key))

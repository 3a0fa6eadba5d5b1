"""Models and data as small references, which tasks hand to each other in place of the things themselves."""

from dataclasses import dataclass

from eacp.data.imageset import ImageSet
from eacp.models.cards import ModelCard
from eacp.store.index import deposit, withdraw


@dataclass(frozen=True)
class ModelRef:
    name: str
    key: str

    @staticmethod
    def of(name: str, card: ModelCard) -> "ModelRef":
        return ModelRef(name, deposit(card.to_json()))

    def card(self) -> ModelCard:
        return ModelCard.from_json(withdraw(self.key))


@dataclass(frozen=True)
class DataRef:
    name: str
    key: str
    corruption: str | None
    severity: int

    @staticmethod
    def of(images: ImageSet) -> "DataRef":
        return DataRef(images.name, deposit(vars(images)), images.corruption, images.severity)

    def images(self) -> ImageSet:
        return ImageSet(**withdraw(self.key))

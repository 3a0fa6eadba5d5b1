"""Where models come from: a module for each prefix of a model's name."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, cast

from eacp.conformal.classes.names import Classes
from eacp.models.preprocessing import Preprocessing, Tokenising

if TYPE_CHECKING:
    from torch import nn

# For each source, the distribution whose upgrade could change what a name means, or its description.
PACKAGES = {"timm": "timm", "torchvision": "torchvision", "hf": "transformers", "wilds": "torchvision", "demo": "torch"}
# These publish new weights under a new name, so files that were fetched once need not be asked for again.
UNCHANGING = ("timm", "torchvision")
WITH_TEXT_MODELS = ("hf",)


class Source(Protocol):
    def resolve(self, name: str) -> str:
        """The architecture's full name, or an error that offers the nearest."""

    def fetch(self, architecture: str) -> list[Path]:
        """The files of the published weights, downloaded if need be."""

    def describe(self, architecture: str, files: list[Path]) -> tuple[Classes, Preprocessing | Tokenising]:
        """The classes and preprocessing of the published weights."""

    def load(self, architecture: str, files: list[Path]) -> "nn.Module":
        """The model with its published weights."""

    def build(self, architecture: str, n_classes: int) -> "nn.Module":
        """The model, untrained, to load a checkpoint into."""


def find_source(name: str) -> Source:
    # Each source takes seconds to import, and a run seldom needs two.
    return cast(Source, importlib.import_module(f"eacp.models.sources.{name}"))

"""The words that give ``eacp predict`` the data, model and settings of an experiment's results."""

import os
from collections.abc import Iterator
from itertools import product

from eacp.data.sources import DataSource
from eacp.data.streams import StreamSource
from eacp.experiment.schema import Experiment
from eacp.plugins import FILES_VARIABLE
from eacp.predict.settings import MethodSettings

# They belong to the machine, or do not change the sets.
UNSAID = {"device", "precision", "triage"}


def predict_words(experiment: Experiment) -> dict[tuple[str, str], list[str]]:
    """By model and shift, for an experiment as the user gave it."""
    return {
        (model, source.name): [
            _spell(source),
            *("--calibration", _spell(group.calibration_source)),
            *["--model", group.locate(model)] * (model in group.networks),
            *_flags(group),
        ]
        for group in experiment.groups
        for model, source in product(group.model_names, group.test_sources)
    }


def _spell(source: DataSource | StreamSource) -> str:
    """A short name from an experiment's locations means nothing to another command."""
    piece = source.pieces[0]
    if piece.location is None or piece.parsed.part:
        return piece.name
    return piece.location + piece.name.removeprefix(piece.parsed.base)


def _flags(experiment: Experiment) -> Iterator[str]:
    yield from (f"--plugin={file}" for file in os.environ.get(FILES_VARIABLE, "").split(os.pathsep) if file)
    names = MethodSettings.model_fields.keys() - UNSAID | {"batch_size"}
    for name, value in experiment.model_dump(mode="json", include=names, exclude_defaults=True).items():
        if name == "none_labels":
            yield from (f"--none-label={label}" for label in value)
        elif name == "tables":
            yield from (f"{_flag(key)}={each}" for key, each in value.items())
        elif isinstance(value, dict):
            yield from (word for key, each in value.items() for word in ("--set", f"{name}.{key}={each}"))
        elif value is False:
            yield from ("--set", f"{name}=false")
        else:
            yield _flag(name) + f"={value}" * (value is not True)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")

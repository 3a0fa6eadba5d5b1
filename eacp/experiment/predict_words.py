"""The words that give ``eacp predict`` the data, model and settings of an experiment's results."""

from itertools import product

from eacp.experiment.schema import Experiment
from eacp.predict.flags import as_flags
from eacp.predict.plan import Source
from eacp.predict.settings import MethodSettings

# The others belong to the machine, or do not change the sets.
SAID = MethodSettings.model_fields.keys() - {"device", "precision", "triage"} | {"batch_size"}


def predict_words(experiment: Experiment) -> dict[tuple[str, str], list[str]]:
    """By model and shift, for an experiment as the user gave it."""
    return {
        (model, source.name): [
            _spell(source),
            *("--calibration", _spell(group.calibration_source)),
            *["--model", group.locate(model)] * (model in group.networks),
            *as_flags(group.model_dump(mode="json", include=SAID, exclude_defaults=True)),
        ]
        for group in experiment.groups
        for model, source in product(group.model_names, group.test_sources)
    }


def _spell(source: Source) -> str:
    """A short name from an experiment's locations means nothing to another command."""
    piece = source.pieces[0]
    if piece.location is None or piece.parsed.part:
        return piece.name
    return piece.location + piece.name.removeprefix(piece.parsed.base)

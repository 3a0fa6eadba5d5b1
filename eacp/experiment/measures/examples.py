"""A few test images or texts with their sets, for the report."""

import base64
import io

import numpy as np

from eacp.conformal.arrays import Floats
from eacp.conformal.classes.names import NO_CLASS, Classes
from eacp.conformal.sets.prediction_sets import PredictionSets
from eacp.data.imageset import ImageSet
from eacp.data.inputs import InputSet
from eacp.data.textset import TextSet
from eacp.errors import printable
from eacp.experiment.results import Example, ExampleSet
from eacp.inference.cached.engine import Opened
from eacp.inference.cached.passes import Pass
from eacp.models.preprocessing import read_picture

THUMBNAIL_SIDE, EXCERPT_LENGTH = 160, 300
CLASSES_NAMED = 4


def illustrate(
    plan: Pass, test: Opened, alpha: float, sets: dict[str, PredictionSets], count: int, seed: int
) -> list[Example]:
    """They are chosen by the seed alone, so they are the same for every method, and none is hand-picked."""
    listing = test.listing
    if not sets or not isinstance(listing, InputSet):
        return []
    classes, position_of = plan.model.classes(), test.outputs.data_order()
    examples = []
    for row in list({listing.digests[row]: row for row in listing.arrival(seed)}.values())[:count]:
        position = position_of[row]
        probabilities = np.concatenate([block.probabilities for block in test.outputs.take(position[None]).blocks()])[0]
        label = None if test.labels is None else int(test.labels[position])
        shown = {method: _describe(each[position], probabilities, label, classes) for method, each in sets.items()}
        name = None if label is None else "none of these" if label == NO_CLASS else classes.short_names[label]
        jpeg = _thumbnail(plan, listing, row) if isinstance(listing, ImageSet) else ""
        text = _excerpt(listing.texts[row]) if isinstance(listing, TextSet) else None
        examples.append(Example(plan.model.name, listing.name, alpha, jpeg, name, shown, text))
    return examples


def _describe(members: list[int], probabilities: Floats, label: int | None, classes: Classes) -> ExampleSet:
    likeliest = sorted(members, key=lambda index: -probabilities[index])[:CLASSES_NAMED]
    names = [classes.short_names[index] for index in likeliest]
    return ExampleSet(len(members), names, None if label in (None, NO_CLASS) else label in members)


def _excerpt(text: str) -> str:
    return printable(text if len(text) <= EXCERPT_LENGTH else text[:EXCERPT_LENGTH] + "…")


def _thumbnail(plan: Pass, images: ImageSet, row: int) -> str:
    picture, encoded = read_picture(images, row, plan.model.card().framing), io.BytesIO()
    picture.thumbnail((THUMBNAIL_SIDE, THUMBNAIL_SIDE))
    picture.save(encoded, "JPEG", quality=85)
    return base64.b64encode(encoded.getvalue()).decode()

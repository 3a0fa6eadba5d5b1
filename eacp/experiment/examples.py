"""A few test images with their sets, for the report."""

import base64
import io

import numpy as np

from eacp.conformal.arrays import Floats
from eacp.conformal.classes import Classes
from eacp.conformal.sets import PredictionSets
from eacp.data.imageset import ImageSet
from eacp.experiment.results import Example, ExampleSet
from eacp.inference.cached import Opened
from eacp.inference.plan import Pass
from eacp.models.preprocessing import read_picture

THUMBNAIL_SIDE = 160
CLASSES_NAMED = 4


def illustrate(
    plan: Pass, test: Opened, alpha: float, sets: dict[str, PredictionSets], count: int, seed: int
) -> list[Example]:
    """The images are chosen by the seed alone, so they are the same for every method, and none is hand-picked."""
    images = test.listing
    if not sets or not isinstance(images, ImageSet):
        return []
    classes, position_of = plan.model.classes(), test.outputs.data_order()
    examples = []
    for row in list({images.digests[row]: row for row in images.arrival(seed)}.values())[:count]:
        position = position_of[row]
        probabilities = np.concatenate([block.probabilities for block in test.outputs.take(position[None]).blocks()])[0]
        label = None if test.labels is None else int(test.labels[position])
        shown = {method: _describe(each[position], probabilities, label, classes) for method, each in sets.items()}
        name = None if label is None else classes.short_names[label]
        examples.append(Example(plan.model.name, images.name, alpha, _thumbnail(plan, images, row), name, shown))
    return examples


def _describe(members: list[int], probabilities: Floats, label: int | None, classes: Classes) -> ExampleSet:
    likeliest = sorted(members, key=lambda index: -probabilities[index])[:CLASSES_NAMED]
    names = [classes.short_names[index] for index in likeliest]
    return ExampleSet(len(members), names, None if label is None else label in members)


def _thumbnail(plan: Pass, images: ImageSet, row: int) -> str:
    picture, encoded = read_picture(images, row, plan.model.card().framing), io.BytesIO()
    picture.thumbnail((THUMBNAIL_SIDE, THUMBNAIL_SIDE))
    picture.save(encoded, "JPEG", quality=85)
    return base64.b64encode(encoded.getvalue()).decode()

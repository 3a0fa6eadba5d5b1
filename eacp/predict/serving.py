"""A logged model: a calibrated model of the catalogue as a saved predictor, in the shape of MLflow's pyfunc."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from eacp.conformal.calibration import Calibration
from eacp.conformal.sets import members_of
from eacp.data.imagenet_classes import classes_named
from eacp.data.images.decoding import decode
from eacp.data.progress import Progress
from eacp.errors import InputError
from eacp.inference.decoders import to_inputs
from eacp.inference.runner import find_fisher
from eacp.models.preprocessing import Preprocessing
from eacp.predict.job import Calibrated
from eacp.predict.predictor import Predictor, load_predictor

IMAGE_COLUMN = "image"


class ServedPredictor:
    def __init__(self, folder: str) -> None:
        self._predictor = load_predictor(folder, device="auto")
        calibration = self._predictor._calibrated().calibration
        self._preprocessing = calibration.origin.preprocessing
        self._names = classes_named(calibration.n_classes, calibration.origin.class_names).short_names

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> pd.DataFrame:
        """Takes an array of the model's inputs, or a table whose column 'image' holds image files' bytes."""
        if isinstance(model_input, pd.DataFrame) and IMAGE_COLUMN in model_input:
            inputs = self._read_images(list(model_input[IMAGE_COLUMN]))
        else:
            inputs = torch.tensor(np.asarray(model_input))
        sets, outputs = self._predictor._predict(inputs)
        offsets, indices, probabilities = members_of(sets, outputs)
        rows = [row.tolist() for row in np.split(indices, offsets[1:-1])]
        return pd.DataFrame(
            {
                "size": sets.sizes,
                "classes": [[self._names[index] for index in row] for row in rows],
                "probabilities": [row.tolist() for row in np.split(probabilities, offsets[1:-1])],
                "indices": rows,
            }
        )

    def _read_images(self, contents: list[Any]) -> Tensor:
        if self._preprocessing is None:
            raise InputError("This model does not know its preprocessing. Pass an array of its inputs, not images.")
        if not contents or not all(isinstance(content, bytes | bytearray) for content in contents):
            raise InputError(f"The column '{IMAGE_COLUMN}' must hold each image file's bytes, in one or more rows.")
        preprocessing = Preprocessing(**self._preprocessing)
        pictures = (preprocessing.frame(decode(content, f"in row {row}")) for row, content in enumerate(contents))
        return to_inputs(torch.from_numpy(np.stack(list(map(np.asarray, pictures)))), preprocessing)


def save_predictor(calibrated: Calibrated, folder: Path, progress: Progress) -> None:
    settings, engine, card = calibrated.settings, calibrated.engine, calibrated.model.card()
    predictor = Predictor(
        card.load(),
        settings.method,
        precision=engine.hardware.precision,
        batch_size=settings.batch_size,
        protocol=settings.protocol,
        adaptation=settings.adaptation.model_dump(exclude_defaults=True),
        seed=settings.seed,
        **settings.rule_changes(),
    )
    predictor.calibration = Calibration(calibrated.policy().calibration)
    if engine.clean and calibrated.method.needs_fisher:
        plan = engine.plan(engine.clean, calibrated.method.adapter)
        predictor._engine.fisher = find_fisher(plan, engine.clean.images(), engine.hardware, progress)
    predictor.save(folder, f"{card.source}:{card.architecture}")

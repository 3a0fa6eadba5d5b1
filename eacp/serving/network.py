"""A logged model that runs a network: a saved predictor, and how it reads a request."""

import base64
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from eacp.adaptation import FROZEN
from eacp.conformal.strata import Groups
from eacp.data.imagenet_classes import classes_named
from eacp.data.images.decoding import REMEDY, decode
from eacp.data.progress import Progress
from eacp.errors import InputError, spell_settings
from eacp.inference.cached.image_batches import to_inputs
from eacp.inference.cached.runner import find_fisher
from eacp.inference.live.text import TextEngine, TextModel
from eacp.models.preprocessing import Preprocessing
from eacp.predict.cached_prediction import Calibrated
from eacp.predict.calibration import Calibration
from eacp.predict.policy import Prediction
from eacp.predict.predictor import Predictor, load_predictor
from eacp.predict.saved_predictor import DESCRIPTION_FILE
from eacp.serving.outputs import as_numbers
from eacp.serving.requests import NO_ROWS, Answer, Extras, of_sound_rows, unwrap

IMAGE_COLUMN, TEXT_COLUMN = "image", "text"
NO_TEXT = "This row's text is missing, or is no string. Send a text, which may be empty."
NO_OUTPUTS = "The model gives no usable outputs for this row. Check it for NaN, missing, infinite or huge values."


class ServedNetwork:
    def __init__(self, folder: Path) -> None:
        self._state = load_predictor(folder, device="auto")._state
        self.policy = self._state.calibrated()
        calibration = self.policy.calibration
        self._preprocessing = calibration.origin.preprocessing
        self.class_names = classes_named(calibration.n_classes, calibration.origin.class_names).short_names
        description = json.loads((folder / DESCRIPTION_FILE).read_bytes())
        try:
            self.extras = Extras.read(description, description["options"])
        except (TypeError, ValueError) as error:
            raise InputError(f"{folder / DESCRIPTION_FILE} is damaged. Log the model again.") from error

    def answer(self, request: Any, groups: Groups | None) -> Answer:
        """Takes texts, a table whose column 'image' holds image files' bytes, or an array of the model's inputs."""
        if isinstance(self._state.engine, TextEngine):
            return self._answer_texts(_texts_in(request), groups)
        if isinstance(request, pd.DataFrame) and IMAGE_COLUMN in request:
            return self._answer_images(list(request[IMAGE_COLUMN]), groups)
        return self._answer_array(np.asarray(request), groups)

    def _predict(self, inputs: Any, groups: Groups | None) -> Prediction:
        return self._state.predict(self.policy, inputs, groups=groups, p_values=True, limit=self.extras.limit)

    def _answer_texts(self, cells: list[Any], groups: Groups | None) -> Answer:
        if not cells:
            raise InputError(NO_ROWS)
        texts = [cell for cell in cells if isinstance(cell, str)]
        faults = [None if isinstance(cell, str) else NO_TEXT for cell in cells]
        return faults, self._predict(texts, of_sound_rows(groups, faults)) if texts else None

    def _answer_images(self, contents: list[Any], groups: Groups | None) -> Answer:
        if self._preprocessing is None:
            raise InputError("This model does not know its preprocessing. Pass an array of its inputs, not images.")
        if not contents:
            raise InputError(NO_ROWS)
        preprocessing, pictures = Preprocessing(**self._preprocessing), []
        faults: list[str | None] = [None] * len(contents)
        for row, content in enumerate(contents):
            try:
                if not isinstance(content, bytes | bytearray | str):
                    raise InputError(f"The column '{IMAGE_COLUMN}' must hold an image file's bytes, also in row {row}.")
                pictures.append(np.asarray(preprocessing.frame(decode(_file_in(content), f"in row {row}"))))
            except InputError as error:
                faults[row] = str(error).removesuffix(spell_settings(f" {REMEDY}"))  # a client has no settings
        if not pictures:
            return faults, None
        inputs = to_inputs(torch.from_numpy(np.stack(pictures)), preprocessing)
        return faults, self._predict(inputs, of_sound_rows(groups, faults))

    def _answer_array(self, array: NDArray[Any], groups: Groups | None) -> Answer:
        """Only the model can tell which rows it cannot read: it may fill in NaN itself, or expect −inf."""
        inputs = torch.tensor(array if array.dtype.kind in "biufc" else as_numbers(array))
        try:
            return [None] * len(inputs), self._predict(inputs, groups)
        except InputError:
            is_sound = [self._can_run(row[None]) for row in inputs]
            # Then the fault is the request's, such as its shape.
            if all(is_sound) or (not any(is_sound) and inputs.isfinite().all()):
                raise
        faults = [None if sound else NO_OUTPUTS for sound in is_sound]
        return faults, self._predict(inputs[is_sound], of_sound_rows(groups, faults)) if any(is_sound) else None

    def _can_run(self, inputs: torch.Tensor) -> bool:
        try:
            with self._state.turns:
                self._state.engine.run(self._state.prepared(inputs), [FROZEN])
        except InputError:
            return False
        return True


def _file_in(content: bytes | bytearray | str) -> bytes:
    """MLflow decodes base64 in some forms of JSON, and not under ``inputs``. No image file is itself base64."""
    content = content.encode(errors="replace") if isinstance(content, str) else bytes(content)
    with suppress(ValueError):
        return base64.b64decode(content.replace(b"\n", b"").replace(b"\r", b""), validate=True)
    return content


def _texts_in(request: Any) -> list[Any]:
    """A Predictor that its owner logged has no signature, so MLflow hands on the request in whichever form it came."""
    if isinstance(request, pd.DataFrame | Mapping):
        if TEXT_COLUMN not in request:
            raise InputError(f"The request has no column '{TEXT_COLUMN}'. Send the texts under that name.")
        request = request[TEXT_COLUMN]
    cells = np.atleast_1d(np.asarray(request, object)).tolist()
    cells = [cell.get(TEXT_COLUMN) if isinstance(cell, Mapping) else cell for cell in cells]
    return list(map(unwrap, cells))


def save_predictor(calibrated: Calibrated, folder: Path, extras: Extras, progress: Progress) -> None:
    settings, engine, card = calibrated.settings, calibrated.engine, calibrated.model.card()
    predictor = Predictor(
        TextModel(card.load(), card.tokeniser()) if card.reads_text else card.load(),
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
        predictor._state.engine.fisher = find_fisher(plan, engine.clean.inputs(), engine.hardware, progress)
    predictor.save(folder, f"{card.source}:{card.architecture}")
    if added := extras.keys():
        description = json.loads((file := folder / DESCRIPTION_FILE).read_bytes()) | added
        file.write_text(json.dumps(description, indent=2) + "\n", encoding="utf-8")

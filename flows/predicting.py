"""From new data to a file of sets, for the commands and the flows."""

import os
from pathlib import Path
from typing import NamedTuple

from eacp.conformal.known import Known
from eacp.data.progress import Progress
from eacp.data.sources import DataSource
from eacp.data.tables.columns import NO_COLUMN
from eacp.inference.references import DataRef
from eacp.predict.job import Calibrated, SetsTable, calibrate_model, predict_data, read_data, record_of
from eacp.predict.sets_file import check_suffix, record_path, write_sets
from eacp.predict.settings import PredictionSettings
from eacp.predict.sheet_rows import Sheet
from flows.describing import describe_prediction
from flows.overwriting import Data, check_output


class Made(NamedTuple):
    prediction: SetsTable
    lines: list[str]
    calibrated: Calibrated
    data: DataRef
    known: Known | None


def make_sets(
    settings: PredictionSettings, data: str, out: Path, known: Path | None, confidence: float | None, progress: Progress
) -> Made:
    check_suffix(out)
    new = as_unlabelled(data, settings)
    check_out(out, settings, known, new)
    # Only what is there can be lost, and this name may be too long to ask about in another way.
    if (beside := record_path(out)) and os.path.isfile(beside):  # noqa: PTH113
        check_out(beside, settings, known, new)
    test, sheet = read_new(new, settings, known)
    calibrated = calibrate_model(settings, [test], progress, has_known=bool(sheet), confidence=confidence)
    labels = sheet.known(calibrated.model.classes()) if sheet else None
    prediction = predict_data(calibrated, test, progress, known=labels)
    write_sets(out, prediction.table, record_of(prediction, calibrated, test, out))
    return Made(prediction, describe_prediction(prediction, calibrated, out), calibrated, test, labels)


def as_unlabelled(name: str, settings: PredictionSettings) -> Data:
    """No column of this data need be taken for labels, so none is asked about."""
    tables = settings.tables.model_copy(update={"label_column": settings.tables.label_column or NO_COLUMN})
    return DataSource(name, for_prediction=True), tables


def read_new(new: Data, settings: PredictionSettings, known: Path | None) -> tuple[DataRef, Sheet | None]:
    data = read_data(new[0], settings.model_copy(update={"tables": new[1]}))
    sheet = Sheet.read(known, data.listing().row_names(), data.name) if known else None
    if sheet:
        sheet.require_labels()
    return data, sheet


def check_out(out: Path | None, settings: PredictionSettings, known: Path | None, new: Data | None) -> None:
    data = [*filter(None, [new]), (DataSource(settings.calibration), settings.tables)]
    check_output("--out", out, files=filter(None, [known]), data=data, models=filter(None, [settings.model]))

"""From new data to a file of sets, for the commands and the flows."""

import os
from pathlib import Path
from typing import NamedTuple

from eacp.conformal.calibration_file import is_calibration_file
from eacp.conformal.few_labels.known import Known
from eacp.data.progress import Progress
from eacp.data.sources import DataSource
from eacp.data.tables.columns import NO_COLUMN
from eacp.inference.cached.references import DataRef
from eacp.labelling.sets_file import check_suffix, record_path, write_sets
from eacp.labelling.sets_reading import holds_only_sets
from eacp.labelling.sheet_draw import identify
from eacp.labelling.sheet_rows import Sheet
from eacp.predict.cached_prediction import Calibrated, SetsTable, calibrate_model, predict_data, read_data, record_of
from eacp.predict.settings import PredictionSettings
from flows.sets.overwriting import RECORD, Data, Kind, check_output, keep_audited_sets
from flows.sets.summaries import describe_prediction

SETS, CALIBRATION = Kind("a file of sets", holds_only_sets), Kind("a calibration", is_calibration_file)


class Made(NamedTuple):
    prediction: SetsTable
    lines: list[str]
    calibrated: Calibrated
    data: DataRef
    known: Known | None
    batch: str


def make_sets(
    settings: PredictionSettings, data: str, out: Path, known: Path | None, confidence: float | None, progress: Progress
) -> Made:
    check_suffix(out)
    new = as_unlabelled(data, settings)
    check_out("--out", out, SETS, settings, known, new)
    # Only what is there can be lost, and this name may be too long to ask about in another way.
    if (beside := record_path(out)) and os.path.isfile(beside):  # noqa: PTH113
        check_out("--out", beside, RECORD, settings, known, new)
    test, sheet = read_new(new, settings, known)
    calibrated = calibrate_model(settings, [test], progress, has_known=bool(sheet), confidence=confidence)
    labels = sheet.known(calibrated.model.classes()) if sheet else None
    prediction = predict_data(calibrated, test, progress, known=labels)
    batch = sheet.batch if sheet else identify(test.listing())
    record, lines = (
        record_of(prediction, calibrated, test, batch, out),
        describe_prediction(prediction, calibrated, out),
    )
    if kept := keep_audited_sets(out, batch):
        lines.insert(1, f"The earlier sets are now in {kept}, to go with their sheet.")
    write_sets(out, prediction.table, record)
    return Made(prediction, lines, calibrated, test, labels, batch)


def as_unlabelled(name: str, settings: PredictionSettings) -> Data:
    """No column of this data need be taken for labels, so none is asked about."""
    tables = settings.tables.model_copy(update={"label_column": settings.tables.label_column or NO_COLUMN})
    return DataSource(name, for_prediction=True), tables


def read_new(new: Data, settings: PredictionSettings, known: Path | None) -> tuple[DataRef, Sheet | None]:
    data = read_data(new[0], settings.model_copy(update={"tables": new[1]}))
    if not known:
        return data, None
    listing = data.listing()
    sheet = Sheet.read(known, listing.row_names(), data.name, identify(listing))
    sheet.require_labels()
    return data, sheet


def check_out(
    flag: str, out: Path | None, kind: Kind, settings: PredictionSettings, known: Path | None, new: Data | None
) -> None:
    data = [*filter(None, [new]), (DataSource(settings.calibration), settings.tables)]
    check_output(flag, out, kind, files=filter(None, [known]), data=data)

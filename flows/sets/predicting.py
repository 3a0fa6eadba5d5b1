"""From new data to a file of sets, for the commands and the flows."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from eacp.conformal.calibration_file import is_calibration_file, write_calibration
from eacp.conformal.few_labels.known import Known
from eacp.conformal.stats import CalibrationStats
from eacp.data.progress import Progress
from eacp.data.sources import DataSource
from eacp.data.tables.columns import NO_COLUMN
from eacp.errors import EacpError, InputError, setting
from eacp.inference.cached.references import DataRef
from eacp.labelling.sets_file import check_suffix, record_path, write_sets
from eacp.labelling.sets_reading import holds_only_sets, read_record
from eacp.labelling.sheet_draw import identify, logged
from eacp.labelling.sheet_names import numbered, tagged
from eacp.labelling.sheet_rows import Sheet
from eacp.predict.cached_prediction import Calibrated, SetsTable, calibrate_model, predict_data, record_of
from eacp.predict.prediction_plan import read_data
from eacp.predict.settings import PredictionSettings
from flows.sets.overwriting import RECORD, Data, Kind, check_output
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
    check_out("out", out, SETS, settings, known, new)
    # Only what is there can be lost, and this name may be too long to ask about in another way.
    if (beside := record_path(out)) and os.path.isfile(beside):  # noqa: PTH113
        check_out("out", beside, RECORD, settings, known, new)
    test, sheet = read_new(new, settings, known)
    calibrated = calibrate_model(settings, [test], progress, has_known=bool(sheet), confidence=confidence)
    labels = sheet.known(calibrated.model.classes()) if sheet else None
    prediction = predict_data(calibrated, test, progress, known=labels)
    batch = sheet.batch if sheet else identify(test.listing())
    record = record_of(prediction, calibrated, test, batch, out)
    lines = describe_prediction(prediction, calibrated, out)
    if kept := _keep_audited_sets(out, batch):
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
    name: str, out: Path | None, kind: Kind, settings: PredictionSettings, known: Path | None, new: Data | None
) -> None:
    data = [*filter(None, [new]), (DataSource(settings.calibration), settings.tables)]
    check_output(setting(name), out, kind, files=filter(None, [known]), data=data)


def save_calibration(path: Path, new: CalibrationStats) -> None:
    """A certified calibration gives way only to one that has the labels of the same rows."""
    try:
        old = json.loads(path.read_bytes())["certificate"]
        digest, rows = old["digest"], {*old["rows"], *old.get("none_rows", ())}
    except (OSError, ValueError, KeyError, TypeError):  # there is none, or it is damaged
        digest, rows = None, set()
    certificate = new.certificate
    if digest and not (certificate and certificate.digest == digest and rows <= {*certificate.known().rows.tolist()}):
        raise InputError(f"{path} is certified by {len(rows):,} labels, which would be lost. Name another file.")
    write_calibration(path, new)


def _keep_audited_sets(path: Path, batch: str) -> Path | None:
    """Move aside the sets of other rows, if a sheet may need them for its verdict. Returns their new place."""
    record = None
    with suppress(InputError):
        record = read_record(path) if path.is_file() and path.stat().st_size else None
    # Of a record in format 1 it is unknown whether a sheet was drawn.
    audited = {None, *(draw.batch for _, draw in logged(path.parent))}
    if record is None or record.batch == batch or record.batch not in audited:
        return None
    kept = next(each for each in numbered(tagged(path, record.batch or record.digest)) if not os.path.lexists(each))
    try:
        path.rename(kept)
        if (beside := record_path(path)) and (moved := record_path(kept)):
            beside.rename(moved)
    except OSError as error:
        raise EacpError(f"Cannot move {path} to {kept}: {error.strerror}. Write the sets to another file.") from error
    return kept

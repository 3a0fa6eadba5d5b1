"""The flows that make sets, audit them with a few labels, and certify them with the same."""

from flows.forms.parameters import checked_flow  # isort: skip

import logging
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field

from eacp.conformal.few_labels.known import check_none_labels
from eacp.data.schemas import Name, Schema
from eacp.errors import EacpError, InputError, setting
from eacp.predict.cached_prediction import certify_data
from eacp.predict.method import parse_method
from eacp.predict.settings import Alpha, PredictionSettings
from flows.forms.fields import Form
from flows.forms.links import offer_audit, offer_certifying
from flows.sets.auditing import Auditing
from flows.sets.predicting import CALIBRATION, as_unlabelled, check_out, make_sets, save_calibration
from flows.sets.summaries import USUAL_SAMPLE, describe_calibration, next_step, sample_size
from tasks.dashboard import progress_bar, show_text

logger = logging.getLogger("eacp.flows")


class PredictSettings(PredictionSettings):
    """Write a set of classes for each row."""

    data: Name = Field(description="A folder of images, a table of texts, or a file of saved outputs.")
    out: Name = Field(description="Where the sets go: .csv, .parquet or .jsonl.")


class CertifySettings(PredictSettings):
    """Write sets that have a guarantee, from the labels of a few rows."""

    known: Name = Field(description="The sheet that an audit drew, filled in.")
    confidence: float | None = Field(
        None, gt=0, lt=1, description="With which the guarantee holds for this very draw. Empty: on average."
    )
    keep_as: Name | None = Field(None, description="Also write a calibration, a .json, for later rows like these.")


class AuditSettings(Schema):
    """Draw rows to label. Once they are labelled, judge the sets by them."""

    sets: Name = Field(description="A file that predict wrote.")
    sheet: Name | None = Field(None, description="The sheet to label, a .csv. Empty: a new one beside the sets.")
    sample: int = Field(USUAL_SAMPLE, ge=1, description="The rows to draw. A shorter sheet is extended to so many.")
    seed: int | None = Field(None, ge=0, description="Chooses the rows. Empty: the sheet's, or 0.")
    level: float | None = Field(None, gt=0, lt=1, description="The least coverage that holds. Empty: 1 − α − 0.05.")
    none_labels: Annotated[list[str], BeforeValidator(check_none_labels)] = Field(
        [], description="Labels that mean 'none of these'."
    )
    alpha: Alpha | None = Field(None, description="For sets without their record: the α that made them.")
    classes: Name | None = Field(None, description="For sets without their record: a file of all class names.")
    images: Name | None = Field(None, description="Where the images lie, if they have moved.")
    name: Name = Field("eacp audit", description="The MLflow experiment to log to.")


@checked_flow("{settings.data}")
def predict(settings: Annotated[PredictSettings, Form()]) -> Path:
    """Write a set of classes for each unlabelled row."""
    made = make_sets(settings, settings.data, out := Path(settings.out).expanduser(), None, None, progress_bar)
    _say("sets", made.lines)
    if next_step(made.prediction, out, made.batch):
        offer_audit("Next: audit these sets", {"sets": str(out), "sample": sample_size(made.prediction)})
    return out


@checked_flow("{settings.sets}")
def audit(settings: Annotated[AuditSettings, Form()]) -> str | None:
    """Do the sets hold? A first run draws rows to label. Once they are labelled, the same run gives the verdict."""
    file = Path(settings.sets).expanduser()
    auditing = Auditing.of(file, settings.classes, settings.none_labels, settings.seed)
    sheet = Path(settings.sheet).expanduser() if settings.sheet else auditing.sheet_beside()
    # With the sheet, in case a schedule writes other sets under the same name meanwhile.
    again = settings.model_dump(mode="json", exclude_defaults=True) | {"sheet": str(sheet)}
    filled = auditing.read(sheet) if sheet.is_file() else None
    wanted = min(settings.sample, len(auditing.sets.ids) - len(auditing.sets.known_rows))
    is_short = filled and filled.can_grow and len(filled.entries) < wanted and sheet.suffix.lower() == ".csv"
    if is_short or not (filled and filled.has_labels):
        images = Path(settings.images).expanduser() if settings.images else None
        _say("sheet", auditing.draw(settings.sample, sheet.absolute(), None, images, "sheet"))
        offer_audit("Next, once the sheet is labelled: get the verdict", again)
        return None
    finding = auditing.judge(sheet, settings.alpha, settings.level)
    _say("verdict", [str(finding.audit)])
    auditing.log(finding, settings.name, sheet)
    if larger := auditing.larger_sample(finding, sheet):
        offer_audit("Next: draw more rows to label", again | {"sample": larger})
    if not auditing.sets.known_rows:
        offer_certifying(file, sheet)
    if finding.audit.verdict == "fails":
        raise EacpError(f"{finding.audit} The same labels restore the guarantee: run certify.")
    return finding.audit.verdict


@checked_flow("{settings.data}")
def certify(settings: Annotated[CertifySettings, Form()]) -> Path:
    """Write sets with a guarantee for these rows, from the labels of a few rows that an audit drew."""
    out, known = Path(settings.out).expanduser(), Path(settings.known).expanduser()
    if kept := Path(settings.keep_as).expanduser() if settings.keep_as else None:
        parse_method(settings.method).refuse_later_rows()
        if kept.suffix.lower() != ".json":
            raise InputError(f"{setting('keep_as')}: {kept} is no .json. Name a file such as certified.json.")
        check_out("keep_as", kept, CALIBRATION, settings, known, as_unlabelled(settings.data, settings))
    made = make_sets(settings, settings.data, out, known, settings.confidence, progress_bar)
    _say("sets", made.lines)
    if kept and made.known:
        certified = certify_data(made.calibrated, made.data, made.known, progress_bar)
        save_calibration(kept, certified.to_save())
        _say("calibration", [f"Wrote {kept}.", *describe_calibration(certified)])
    return out


def _say(key: str, lines: list[str]) -> None:
    logger.info("%s", "\n".join(lines))
    show_text(key, lines)

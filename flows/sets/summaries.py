"""What ``eacp predict`` and ``eacp calibrate`` say of their results."""

from pathlib import Path

import numpy as np

from eacp.conformal.few_labels.audit import usual_level
from eacp.conformal.sets.metrics import describe_empty
from eacp.conformal.strata import Division
from eacp.errors import printable, setting, shell_words, spell_settings, warn
from eacp.labelling.sheet_names import unused_sheet
from eacp.predict.cached_prediction import Calibrated, SetsTable
from eacp.predict.calibration_refs import division_for_later
from eacp.predict.window import fewest_rows

USUAL_SAMPLE, SAMPLE_FOR_DECISIONS = 50, 150


def command(*words: object) -> str:
    return "  eacp " + printable(shell_words(words))


def describe_prediction(prediction: SetsTable, calibrated: Calibrated, out: Path) -> list[str]:
    total, basis, wanted = len(prediction.table), prediction.basis, calibrated.method.name
    if prediction.method != wanted:
        promise = "" if basis.guarantee else ", which promise coverage only without shift"
        warn(
            f"Too few rows for {wanted}: it needs {fewest_rows(calibrated.alpha)} to judge a shift, and has "
            f"{total}. The sets are plain {prediction.method}'s{promise}."
        )
    lines = [
        f"Wrote {total:,} {'set' if total == 1 else 'sets'} to {out}, by {prediction.method}, aiming at "
        f"{1 - calibrated.alpha:.4g} coverage.",
        *_describe_sets(prediction, calibrated),
    ]
    if prediction.triage:
        lines.append(prediction.triage.describe())
        if prediction.triage.is_guarantee and not len(prediction.triage.spent):
            lines.append("That these rows are like those is taken on trust. The limit ends if the data moves again.")
        if not prediction.triage.accepted_share:
            remedy = f"a higher {setting('max_error')} or a lower {setting('error_confidence')}"
            lines.append(spell_settings(f"To accept some, give more labels, {remedy}."))
    return lines


def _describe_sets(prediction: SetsTable, calibrated: Calibrated) -> list[str]:
    basis, lines = prediction.basis, []
    if len(basis.spent):
        lines.append(f"The sets of the {len(basis.spent):,} labelled rows are their labels, and no figure counts them.")
    if len(sizes := np.delete(prediction.table["size"].to_numpy(), basis.spent)):
        lines.append(
            f"Mean size: {sizes.mean():.2f} of {calibrated.model.classes().count:,} classes"
            + (f"; {(sizes == 0).sum():,} empty." if not sizes.all() else ".")
        )
        if many_empty := describe_empty(float(np.mean(sizes == 0)), len(sizes), basis.alpha, setting("non_empty")):
            warn(many_empty)
    if basis.division:
        lines.append(_describe_division(basis.division, is_certified=bool(basis.guarantee)))
    elif calibrated.settings.by_class and not basis.guarantee:
        lines.append("The thresholds by class rest on no labels of these rows, so no class has a guarantee.")
    if basis.withheld:
        lines.append(f"No guarantee. {basis.withheld} So the sets are widened to hold auto's.")
    elif not basis.guarantee:
        lines.append(str(prediction.shift) if prediction.shift else "Shift: too few rows to tell.")
    else:
        lines.append(f"Guarantee: {basis.guarantee}")
        if len(sizes) >= fewest_rows(basis.alpha) and (most := np.mean(sizes > 0)) < usual_level(basis.alpha):
            remedy = "Certify with more labels of these rows."
            lines.append(f"But empty sets leave a coverage of at most {most:.2f} here. {remedy}")
    return lines


def _describe_division(division: Division, *, is_certified: bool) -> str:
    """A warning names the others."""
    own, total = len(division.own), len(division.own + division.pooled + division.unbounded)
    kinds = "Classes" if division.by_class else "Groups"
    caution = "" if is_certified or not own else " That promises their coverage only without shift."
    return f"{kinds} with a threshold of their own: {own:,} of {total:,}.{caution}"


def sample_size(prediction: SetsTable) -> int:
    return min(len(prediction.table), SAMPLE_FOR_DECISIONS if prediction.triage else USUAL_SAMPLE)


def next_step(prediction: SetsTable, out: Path, batch: str) -> list[str]:
    basis, shift, triage = prediction.basis, prediction.shift, prediction.triage
    if len(basis.spent) or prediction.saw_all_labels:
        return []
    # Where there is no sign of shift, that line has said it.
    is_said = shift and not shift.has_signs and not (basis.guarantee or basis.withheld)
    why = "" if is_said else "Only labels can show whether these sets hold. "
    aim = f"To check, and then to run this again with {setting('known')} for a guarantee" if triage else "To check"
    draw = command("audit", out, "--sample", sample_size(prediction), "--out", unused_sheet(batch))
    return [spell_settings(f"{why}{aim}:"), draw]


def describe_calibration(calibrated: Calibrated) -> list[str]:
    policy = calibrated.policy()
    whole, division = policy.calibration, division_for_later(policy)
    certificate = whole.certificate if policy.method.rule.uses_known else None
    lines, stratum = [f"Calibrated on {whole.n:,} examples, for {1 - whole.alpha:.4g} coverage."], ""
    if division:
        if shortage := division.describe_shortage(whole.origin.class_names):
            warn(shortage)
        lines.append(_describe_division(division, is_certified=bool(certificate)))
        # Later rows may bring a group that no labelled row has.
        is_for_all = division.by_class and not division.pooled
        stratum = f" in each {'class' if division.by_class else 'group'}"
        stratum += "" if is_for_all else " that has a threshold of its own"
    if certificate:
        lines.append(f"Guarantee: {certificate.promise(whole.alpha, stratum)}")
    return lines

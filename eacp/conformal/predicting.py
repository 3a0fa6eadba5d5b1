"""Apply a rule to outputs: the one place where sets are made."""

import math
from collections import deque
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.blocks import Block, Selector, Threshold
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.few_labels.known import NO_ROWS, Known, read_known
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules import check_strata
from eacp.conformal.rules.auto import AUTO
from eacp.conformal.rules.base import AnyRule, Rule, RuleSettings
from eacp.conformal.rules.certified import certify, digest_of
from eacp.conformal.rules.split import SPLITCP
from eacp.conformal.sets.label_free_figures import Doubt
from eacp.conformal.sets.prediction_sets import PredictionSets
from eacp.conformal.sets.provenance import Basis, Maker
from eacp.conformal.shift.signs import Shift
from eacp.conformal.stats import CalibrationStats
from eacp.conformal.strata import Stratified
from eacp.conformal.tripwire import refuse_predictions
from eacp.errors import InputError, ShortageWarning, warn

TWICE = "These outputs are probabilities, but the calibration seems to have read them as logits. Calibrate again."


def fit_rule(
    calibration: CalibrationStats, outputs: Outputs, rule: AnyRule, settings: RuleSettings, labels: Ints | None = None
) -> Selector:
    return partial(_finish, _fit(calibration, outputs, rule, settings, labels), outputs, settings)


def _fit(
    calibration: CalibrationStats, outputs: Outputs, rule: AnyRule, settings: RuleSettings, labels: Ints | None
) -> Selector:
    check_outputs(calibration, outputs)
    check_strata(rule, settings)
    if isinstance(rule, Rule):
        return rule.fit(calibration, outputs, settings)
    if labels is None:
        raise InputError(f"The rule '{rule.name}' needs the test labels. Pass labels=, or choose another rule.")
    return rule.fit(calibration, outputs, settings, labels)


def _finish(select: Selector, outputs: Outputs, settings: RuleSettings, block: Block) -> Mask:
    """A rule's selection as sets."""
    mask = outputs.restrict(select(block))
    if settings.non_empty and len(empty := np.flatnonzero(~mask.any(axis=1))):
        mask = mask.copy()
        mask[empty, block.probabilities[empty].argmax(axis=1)] = True
    return mask


def predict_sets(
    calibration: CalibrationStats,
    outputs: Outputs,
    rule: AnyRule,
    settings: RuleSettings,
    labels: Ints | None = None,
    known: Known | None = None,
    context: Outputs | None = None,
) -> PredictionSets:
    """Make a set for each row.

    Args:
        labels: Of all rows, for a yardstick.
        known: Of a few, whose sets become their labels.
        context: The rows by which to tell whether a certificate still fits, if not only these.
    """
    check_outputs(calibration, outputs)
    if not rule.uses_known and (known is not None or settings.confidence is not None):
        raise InputError(f"{rule.name} takes neither known labels nor a confidence. Use the rule certified.")
    withheld, context = None, context or outputs
    if rule.uses_known and known is None and (old := calibration.certificate):
        if settings.confidence not in (None, old.confidence):
            raise InputError("This calibration was certified at another confidence. Leave it out, or certify again.")
        if (known := own_labels(calibration, outputs)) is not None:
            settings = replace(settings, confidence=old.confidence)
        else:
            withheld = find_lapse(calibration, context)
    if known is not None:
        calibration = replace(calibration, certificate=certify(calibration, outputs, known, settings))
    select = _fit(calibration, outputs, rule, settings, labels)
    select, division = (select.select, select.division) if isinstance(select, Stratified) else (select, None)
    if withheld:
        warn(f"{withheld} The sets have no guarantee, and are widened to hold auto's. Label 50 rows to certify anew.")
        select = partial(_either, select, AUTO.fit(calibration, context, replace(settings, by_group=False)))
        division = None
    if division and (shortage := division.describe_shortage(calibration.origin.class_names)):
        warn(shortage, ShortageWarning)
    bits, spent = np.empty((outputs.n_rows, (outputs.n_classes + 7) // 8), np.uint8), NO_ROWS
    skipped = NO_ROWS if known is None else outputs.data_order()[known.skipped]

    def fill(block: Block) -> None:
        bits[block.rows] = np.packbits(_finish(select, outputs, settings, block), axis=1)

    deque(outputs.map(fill), 0)
    if known is not None:
        spent = outputs.data_order()[known.rows]
        bits[spent] = 0
        bits[skipped] = np.packbits(outputs.restrict(np.ones(outputs.n_classes, bool)))
        rows, classes, _ = known.in_scope()
        bits[outputs.data_order()[rows], classes // 8] = 128 >> classes % 8
    certificate = calibration.certificate if rule.uses_known and not withheld else None
    stratum = "" if division is None else f" in each {'class' if division.by_class else 'group'}"
    stratum += " that has a threshold of its own" * bool(division and division.pooled)
    promise = certificate.promise(calibration.alpha, stratum) if certificate else None
    doubt = Doubt(
        calibration.profile,
        calibration.left_out,
        outputs,
        bits,
        spent,
        settings.level(calibration.alpha),
        can_estimate=not rule.estimate_is_circular,
        sees_labels=rule.sees_labels,
        are_frozen=not outputs.origin.adapter,
    )
    maker = Maker((AUTO if withheld else rule).name, select if isinstance(select, Threshold) else Threshold(math.nan))
    basis = Basis(calibration.alpha, spent, skipped, promise, division, withheld)
    return PredictionSets(bits, outputs.n_classes, doubt, basis, maker, calibration.origin.none_labels)


def _either(first: Selector, second: Selector, block: Block) -> Mask:
    return first(block) | second(block)


def find_lapse(calibration: CalibrationStats, outputs: Outputs) -> str | None:
    """Why its certificate does not serve these later rows, if that shows."""
    reference = calibration.certificate and calibration.certificate.reference
    if not (change := reference and reference.find_change(outputs)):
        return None
    return f"These outputs are unlike those that were certified: {change}. The data or the model has changed."


def known_for(calibration: CalibrationStats, outputs: Outputs, known: Any, index: Any) -> Known | None:
    """From a Python caller's ``known``, if there is one."""
    if known is None:
        return None
    check_outputs(calibration, outputs)
    found = read_known(known, rows := outputs.summary_in_order(), outputs.n_classes, calibration.origin, index)
    refuse_predictions(calibration.scores.accuracy, rows, found)
    return found


def own_labels(calibration: CalibrationStats, outputs: Outputs) -> Known | None:
    """The certificate's, if these are the very rows that it was made on."""
    certificate = calibration.certificate
    return certificate.known() if certificate and certificate.digest == digest_of(outputs) else None


def certify_for_later(
    calibration: CalibrationStats, outputs: Outputs, known: Known, settings: RuleSettings
) -> CalibrationStats:
    check_outputs(calibration, outputs)
    return replace(calibration, certificate=certify(calibration, outputs, known, settings, for_later=True))


def check_outputs(calibration: CalibrationStats, outputs: Outputs) -> None:
    if outputs.n_classes != calibration.n_classes:
        raise InputError(
            f"These outputs have {outputs.n_classes:,} classes, but the calibration had "
            f"{calibration.n_classes:,}. Use the same model for both, with a row for each example."
        )
    if outputs.are_probabilities and calibration.took_softmax_twice:
        raise InputError(TWICE)


def sweep(outputs: Outputs, selectors: list[Selector], labels: Ints | None) -> tuple[Floats, Floats]:
    """Each selector's coverage, which is NaN without labels, and mean size, in one reading of the outputs."""
    covered, sizes = np.full(len(selectors), np.nan if labels is None else 0.0), np.zeros(len(selectors))
    for block in outputs.blocks():
        for number, select in enumerate(selectors):
            mask = select(block)
            sizes[number] += np.count_nonzero(mask)
            if labels is not None:
                rows = np.flatnonzero(labels[block.rows] != NO_CLASS)
                covered[number] += np.count_nonzero(mask[rows, labels[block.rows][rows]])
    in_scope = 0 if labels is None else np.count_nonzero(labels != NO_CLASS)
    return covered / (in_scope or np.nan), sizes / outputs.n_rows


def is_unfamiliar(calibration: CalibrationStats, outputs: Outputs) -> bool | None:
    check_outputs(calibration, outputs)
    return None if calibration.profile.familiar is None else calibration.profile.familiar.is_left_by(outputs)


def plain_sets(calibration: CalibrationStats, outputs: Outputs) -> PredictionSets:
    return predict_sets(calibration, outputs, SPLITCP, RuleSettings())


def measure_shift(calibration: CalibrationStats, outputs: Outputs, splitcp: PredictionSets | None = None) -> Shift:
    estimate = (splitcp or plain_sets(calibration, outputs)).estimated_coverage
    return Shift(estimate or 0.0, 1 - calibration.alpha, is_unfamiliar(calibration, outputs))

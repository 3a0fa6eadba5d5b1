"""From names of a model and data to a table of sets, through the cache: what eacp predict and the monitor do."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from eacp.adaptation import FROZEN, with_calibrated_rate
from eacp.conformal.calibration_file import to_json
from eacp.conformal.few_labels.known import Known
from eacp.conformal.few_labels.triage import Triage
from eacp.conformal.outputs import Outputs
from eacp.conformal.predicting import measure_shift, plain_sets
from eacp.conformal.sets.members import members_of
from eacp.conformal.sets.prediction_sets import PredictionSets
from eacp.conformal.sets.provenance import Basis
from eacp.conformal.shift.signs import Shift
from eacp.conformal.stats import CalibrationStats
from eacp.data.progress import Progress
from eacp.inference.cached.engine import CachedEngine
from eacp.inference.cached.passes import CachedPass
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.labelling.sets_record import SetsRecord, digest_sets, ways_to
from eacp.labelling.sheet_texts import describe_table
from eacp.models.hardware import announce
from eacp.predict.calibration_refs import (
    CalibrationPasses,
    CalibrationRef,
    SavedCalibration,
    calibrate_pass,
)
from eacp.predict.method import Method, parse_method
from eacp.predict.policy import USUAL_ALPHA, Policy
from eacp.predict.prediction_plan import PredictionPlan
from eacp.predict.settings import PredictionSettings
from eacp.predict.window import Window
from eacp.store.index import deposit


@dataclass(frozen=True)
class Calibrated:
    """A model with its calibration. Small references only, so that tasks can hand it on."""

    settings: PredictionSettings
    engine: CachedEngine
    source: CalibrationRef
    alpha: float
    confidence: float | None = None

    @property
    def model(self) -> ModelRef:
        return self.engine.model

    @property
    def method(self) -> Method:
        return parse_method(self.settings.method)

    def policy(self) -> Policy:
        settings = replace(self.settings.rule_settings(), confidence=self.confidence)
        return Policy(self.method, self.source.stats(self.alpha), settings)

    def to_save(self) -> CalibrationStats:
        """With what it was made for, so that nothing need be said again where it is used."""
        stats = self.source.stats(self.alpha).of_version(self.settings.model_version, self.source.name)
        return replace(stats, purpose=self.settings.purpose())


class SetsTable(NamedTuple):
    table: pa.Table
    """id, size, probabilities, indices and p_value, in the data's order. With triage, accepted and predicted."""
    method: str
    """The one that made the sets, which on too few rows is not the one asked for."""
    shift: Shift | None
    """None on too few rows."""
    splitcp: pa.Array
    """The indices in plain splitcp's sets."""
    entropy_quantile: float
    passes: list[CachedPass]
    basis: Basis
    saw_all_labels: bool
    """Its spent rows are in the data's order."""
    triage: Triage | None = None
    """In the data's order, if the settings have a limit on errors."""


def calibrate_model(
    settings: PredictionSettings,
    tests: list[DataRef],
    progress: Progress,
    *,
    has_known: bool = False,
    confidence: float | None = None,
    keeps_groups: bool = False,
) -> Calibrated:
    """All is checked, the test data too, before a network runs.

    Args:
        keeps_groups: Whether a group column is named so that the calibration can be saved with its groups.
    """
    plan = PredictionPlan.of(settings, has_known=has_known, confidence=confidence, will_predict=bool(tests))
    plan.tests = {data.name: data for data in tests}
    model, hardware = plan.fetch_model()
    if plan.clean and keeps_groups:
        plan.clean.listing().require_groups()
    if settings.model:
        announce(hardware, settings.device)

    (method,), saved, adaptation = plan.methods, plan.saved, settings.adaptation
    if saved:
        adaptation = with_calibrated_rate(method.adapter, adaptation, saved.stats())
    engine = CachedEngine(
        model, hardware, settings.batch_size, settings.seed, adaptation, settings.protocol, plan.clean
    )
    if saved:
        return Calibrated(settings, engine, saved, saved.stats().alpha, confidence)
    assert plan.clean
    alpha, working = settings.alpha or USUAL_ALPHA, replace(engine, progress=progress)
    frozen = working.compute(plan.clean, FROZEN)
    calibrate_pass(frozen, [alpha], allow_chance=settings.allow_chance)
    adapted = working.compute(plan.clean, method.adapter) if method.compares_adapted else None
    return Calibrated(settings, engine, CalibrationPasses(frozen, adapted), alpha, confidence)


def certify_data(calibrated: Calibrated, data: DataRef, known: Known, progress: Progress) -> Calibrated:
    """For later rows like these."""
    outputs = replace(calibrated.engine, progress=progress).run(data, [FROZEN])[FROZEN]
    stats = calibrated.policy().certified(outputs, known).calibration
    return replace(calibrated, source=SavedCalibration(calibrated.source.name, deposit(to_json(stats))))


def predict_data(
    calibrated: Calibrated, data: DataRef, progress: Progress, window: Window | None = None, known: Known | None = None
) -> SetsTable:
    engine = replace(calibrated.engine, progress=progress)
    lot, limit = int(data.key[:8], 16), calibrated.settings.triage.limit()
    policy = calibrated.policy()
    found = policy.predict(engine, data, window, lot=lot, with_frozen=True, known=known, limit=limit)
    if found.context is None or found.frozen is None:
        raise TypeError("the frozen outputs were asked for")
    splitcp = plain_sets(policy.calibration, found.context)
    sizes = found.sets.sizes[found.outputs.data_order()]
    basis, order = found.sets._basis, found.outputs.data_order()
    columns = {"size": sizes, **_lists(found.sets, found.outputs), "p_value": found.sets.p_values[order]}
    if triage := found.triage and found.triage.take(order):
        columns |= {"accepted": triage.accepted, "predicted": triage.predicted}
    return SetsTable(
        pa.table({"id": data.listing().row_names(), **columns}),
        found.method,
        measure_shift(policy.calibration, found.context, splitcp) if found.is_judged else None,
        _lists(splitcp._last(found.frozen.n_rows), found.frozen)["indices"],
        splitcp.entropy_quantile,
        engine.computed,
        basis._replace(spent=np.flatnonzero(np.isin(order, basis.spent))),
        found.sets._doubt.saw_all_labels,
        triage,
    )


def record_of(prediction: SetsTable, calibrated: Calibrated, data: DataRef, batch: str, path: Path) -> SetsRecord:
    table, classes = prediction.table, calibrated.model.classes()
    return SetsRecord(
        digest=digest_sets(table["size"].to_numpy(), table["indices"].combine_chunks().flatten().to_numpy()),
        batch=batch,
        method=prediction.method,
        alpha=calibrated.alpha,
        accuracy=calibrated.source.stats(calibrated.alpha).scores.accuracy,
        n_classes=classes.count,
        class_names=classes.names,
        wordnet_ids=classes.wordnet_ids,
        none_labels=classes.none_labels,
        image_folders=[] if data.is_saved or data.is_text else ways_to(data.images().root, path),
        text_table=describe_table(data, calibrated.settings.tables, path),
        known_rows=prediction.basis.spent.tolist(),
        saw_all_labels=prediction.saw_all_labels,
    )


def _lists(sets: PredictionSets, outputs: Outputs) -> dict[str, pa.Array]:
    members = members_of(sets, outputs)
    return {
        name: pa.LargeListArray.from_arrays(members.offsets, getattr(members, name)).take(outputs.data_order())
        for name in ("probabilities", "indices")
    }

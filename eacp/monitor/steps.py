"""Handle some new images or rows as one step."""

import math
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from eacp.adaptation import describe_adapter
from eacp.conformal.strata import read_groups
from eacp.data.imageset import ImageSet
from eacp.data.progress import Progress
from eacp.inference.cached.references import DataRef
from eacp.inference.fit import label_indices
from eacp.monitor.ledger import GROUP, INPUT, Ledger, Step
from eacp.monitor.settings import MonitorSettings
from eacp.predict.cached_prediction import Calibrated, predict_data
from eacp.predict.calibration_refs import SavedCalibration
from eacp.predict.window import Window, fewest_rows
from eacp.store.entry import Entry
from eacp.store.index import key_of

ESTIMATE = "estimated_splitcp_coverage"
UNFAMILIAR = "is_unfamiliar"
ACCEPTED = "accepted_share"
# A smaller step is topped up with the images before it. More would be steadier, but slower to notice a change.
WINDOW_ROWS = 64


def ledger_for(settings: MonitorSettings, calibrated: Calibrated) -> Ledger:
    """One record for each folder and way of making sets. The level, late labels and hardware may change within it."""
    source, method = calibrated.source, calibrated.method
    card = calibrated.model.card() if settings.model else None
    if isinstance(source, SavedCalibration):
        calibration = key_of(source.stats().scores.probability.tolist())
    else:
        listing = source.frozen.plan.data.listing()
        calibration = key_of(sorted(zip(listing.digests, label_indices(listing, calibrated.model) or (), strict=True)))
    adapter = describe_adapter(
        method.adapter, settings.adaptation, calibrated.model.classes().count, settings.protocol, settings.batch_size
    )
    model = card and [card.fingerprint, card.preprocessing.model_dump(mode="json", exclude_defaults=True)]
    recipe = [str(settings.path), model, calibration, adapter, method.rule.name, calibrated.alpha]
    changes = settings.rule_changes() | settings.model_dump(include={"protocol"}, exclude_defaults=True)
    if not card or card.reads_text:
        changes |= settings.tables.model_dump(include={"file_column", "text_column", "outputs"}, exclude_defaults=True)
    stats, limit = calibrated.policy().calibration, settings.triage.limit()
    if limit:
        changes["triage"] = [limit.max_error, limit.confidence]
    if settings.by_group:
        labelled = stats.certificate if method.rule.uses_known and stats.certificate else stats
        changes["groups"] = [settings.tables.group_column, [] if labelled.groups is None else sorted(labelled.groups)]
    if (method.rule.uses_known or limit) and (certificate := stats.certificate):
        changes["certificate"] = [certificate.digest, certificate.labels.tolist(), certificate.rows.tolist()]
        changes["certified_at"] = certificate.confidence
    return Ledger(key_of([*recipe, changes] if changes else recipe))


def divide(images: ImageSet, most: int) -> list[DataRef]:
    """Into steps of much the same size."""
    parts = np.array_split(np.arange(len(images)), math.ceil(len(images) / most)) if images.ids else []
    return [DataRef.of(images.take(rows.tolist()).surveyed()) for rows in parts]


def take_step(
    calibrated: Calibrated, ledger: Ledger, data: DataRef, progress: Progress, rows: Path | None = None
) -> Step:
    """Rows of tables come with a file of their keys and inputs."""
    size = max(WINDOW_ROWS, fewest_rows(calibrated.alpha))
    kept, held = pq.read_table(rows) if rows else None, ledger.window() or {}
    # A window of logits cannot top up probabilities.
    kind = {"of_probabilities": np.ones(1)} if kept and "probabilities" in kept.column_names else {}
    window = Window(size, size, held if ("of_probabilities" in held) == bool(kind) else {})
    prediction = predict_data(calibrated, data, progress, window)
    table = prediction.table.add_column(1, "sha256", kept["sha256"] if kept else pa.array(data.images().digests))
    if groups := data.listing().groups:
        table = table.append_column(GROUP, [read_groups(groups, len(groups)).tolist()])
    if decided := prediction.triage:
        classes = calibrated.model.classes()
        # A row that is known to belong to no class has the index −1.
        names = [*classes.short_names, *classes.none_labels[:1]]
        table = table.append_column("prediction", [[names[index] for index in decided.predicted]])
        table = table.append_column("basis", [[decided.basis] * len(table)])
    if kept:
        table = table.append_column(INPUT + kept.column_names[-1], kept.columns[-1])
    metrics = {"n": float(len(table)), "mean_size": float(table["size"].to_numpy().mean())}
    if decided:
        metrics[ACCEPTED] = decided.accepted_share
    if shift := prediction.shift:
        metrics |= {ESTIMATE: shift.estimated_coverage, "entropy_quantile": prediction.entropy_quantile}
        if shift.is_unfamiliar is not None:
            metrics[UNFAMILIAR] = float(shift.is_unfamiliar)
    step = Step(max(ledger.numbers(), default=-1) + 1, time.time(), metrics)
    ledger.commit(step, table.append_column("splitcp", prediction.splitcp), window.held | kind)
    # No later run will want these images together again.
    for cached in prediction.passes:
        if cached.key and cached.is_new:
            Entry(cached.key).remove()
    return step


def is_low(step: Step, level: float) -> bool:
    return step.metrics.get(ESTIMATE, math.inf) < level

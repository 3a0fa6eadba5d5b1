"""A set for each row of some data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from eacp.adaptation import FROZEN
from eacp.conformal.calibration import predict_sets
from eacp.conformal.members import Members, members_of
from eacp.conformal.outputs import Outputs
from eacp.conformal.shift import Shift, measure_shift
from eacp.conformal.window import Window, fewest_rows, usable_rule
from eacp.passes.opening import Opened, open_pass
from eacp.passes.plan import CachedPass
from eacp.production.calibrated import Calibrated
from eacp.progress import Progress
from eacp.references import DataRef


class Prediction(NamedTuple):
    table: pa.Table
    """id, size, probabilities and indices, in the data's order."""
    method: str
    """The one that made the sets, which on too few rows is not the one asked for."""
    shift: Shift | None
    """None on too few rows."""
    splitcp: pa.Array
    """The indices in plain splitcp's sets."""
    entropy_quantile: float
    passes: list[CachedPass]


def predict_data(calibrated: Calibrated, data: DataRef, progress: Progress, window: Window | None = None) -> Prediction:
    """With a window, its earlier rows top up data that has few."""
    passes = [calibrated.run(data, FROZEN, progress)]
    frozen, method, fewest = open_pass(passes[0]), calibrated.method, fewest_rows(calibrated.alpha)
    frozen, context = (frozen, frozen.outputs) if window is None else _through_window(frozen, window)
    count = frozen.outputs.n_rows
    shift = measure_shift(calibrated.calibration(), context)

    opened, adapts = frozen, method.adapter != FROZEN and count >= fewest
    if adapts:
        passes.append(calibrated.run(data, method.adapter, progress))
        opened = open_pass(passes[-1])
    outputs = context if method.rule.pools_rows and not adapts else opened.outputs
    rule = usable_rule(method.rule, outputs.n_rows, calibrated.alpha)
    settings = calibrated.rule_settings
    if count < fewest:  # or a rule that draws lots would draw the same one for every single image
        settings = replace(settings, seed=settings.seed + int(data.key[:8], 16))
    sets = predict_sets(calibrated.calibration(adapted=adapts), outputs, rule, settings)._last(count)

    members, order = members_of(sets, opened.outputs), np.argsort(opened.rows)
    columns = {name: _lists(members, name).take(order) for name in ("probabilities", "indices")}
    return Prediction(
        pa.table({"id": opened.listing.row_names(), "size": sets.sizes[order], **columns}),
        method.name if rule is method.rule and (adapts or method.adapter == FROZEN) else rule.name,
        shift if context.n_rows >= fewest else None,
        _lists(members_of(shift.splitcp._last(count), frozen.outputs), "indices").take(np.argsort(frozen.rows)),
        shift.splitcp.entropy_quantile,
        passes,
    )


def _through_window(opened: Opened, window: Window) -> tuple[Opened, Outputs]:
    """The rows in the data's order, as a window keeps the latest; and the same after the window's earlier rows."""
    order, features = np.argsort(opened.rows), opened.outputs.features()
    logits = np.concatenate(list(opened.outputs.read_chunks()))[order]
    context = window.extend(logits, logits[:, :0] if features is None else features[order])
    own = context.take(np.arange(context.n_rows - len(order), context.n_rows))
    return Opened(opened.listing, own, None, opened.rows[order]), context


def _lists(members: Members, name: str) -> pa.Array:
    return pa.LargeListArray.from_arrays(members.offsets, getattr(members, name))

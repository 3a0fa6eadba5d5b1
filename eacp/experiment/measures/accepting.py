"""Accept or review, measured: the error against the share accepted, and where triage stops under a limit.

Neither depends on the rule or on α, so each is worked out once for a pass.
"""

import warnings
from dataclasses import replace
from statistics import stdev

import numpy as np

from eacp.adaptation import FROZEN
from eacp.conformal.arrays import Ints
from eacp.conformal.few_labels.triage import FEWEST_FOR_SIGNS, Limit, Triage, surest_first, triage
from eacp.conformal.predicting import measure_shift
from eacp.conformal.quantile import ALPHA_SLACK
from eacp.conformal.stats import CalibrationStats
from eacp.errors import EacpWarning
from eacp.experiment.measures.budgets import draw_known
from eacp.experiment.results import Result, StudyRow
from eacp.inference.cached.engine import Opened
from eacp.inference.cached.passes import Pass

CURVE_POINTS = 100
Figures = dict[str, float]


def error_curve(plan: Pass, test: Opened) -> list[StudyRow]:
    """One row, or none without labels: how many top classes are wrong among the surest rows, at up to 100 cuts."""
    if test.labels is None:
        return []
    summary, n = test.outputs.summary, test.outputs.n_rows
    order, can_stop = surest_first(summary.confidence)
    wrong, cuts = np.cumsum((summary.predicted != test.labels)[order]), np.flatnonzero(can_stop) + 1
    wanted = np.arange(1, CURVE_POINTS + 1) * n / CURVE_POINTS
    cuts = np.unique(cuts[np.searchsorted(cuts, wanted)])
    return [_place(plan, test) | {"accepted": cuts.tolist(), "wrong": wrong[cuts - 1].tolist()}]


def measure_triage(
    results: list[Result],
    plan: Pass,
    frozen: Opened | None,
    part: Opened,
    calibration: CalibrationStats,
    limit: Limit,
    seed: int,
) -> tuple[list[Result], list[StudyRow]]:
    """The results with the figures of the triage that goes with each, and a row for each budget of labels.

    Args:
        frozen: The frozen model's outputs, which decide wherever there are no labels to spend.
        part: The pass's own rows, from which the results with a budget drew their labels.
    """
    # A run draws labels of its own, so those that a saved calibration was certified with have no part in it.
    calibration = replace(calibration, certificate=None)
    draws = {result.cell.budget: int(result.metrics["draws"]) for result in results if "draws" in result.metrics}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EacpWarning)  # the table says it once, and for which shift
        figures = {0: _without_labels(frozen, calibration, limit)} if frozen else {}
        figures |= {budget: _over_draws(part, calibration, limit, seed, budget, draws[budget]) for budget in draws}

    about = {"max_error": limit.max_error, "error_confidence": limit.confidence}
    results = [
        replace(
            result,
            metrics=result.metrics | ({} if result.error else figures.get(result.cell.budget, {})),
            settings=result.settings | about,
        )
        for result in results
    ]
    rows = [_place(plan, part) | about | {"budget": budget} | each for budget, each in figures.items()]
    return results, [row for row in rows if row["budget"] or plan.adapter == FROZEN]


def _place(plan: Pass, test: Opened) -> StudyRow:
    return {"model": plan.model.name, "shift": test.listing.name, "adapter": plan.adapter}


def _without_labels(test: Opened, calibration: CalibrationStats, limit: Limit) -> Figures:
    _, outputs, labels = test
    found = triage(calibration, outputs, limit)
    figures = {"accepted_share": found.accepted_share}
    if outputs.n_rows >= FEWEST_FOR_SIGNS:
        figures["signs_of_shift"] = float(measure_shift(calibration, outputs).has_signs)
    if labels is not None and found.accepted.any():
        accepted, wrong = _count(found, labels)
        figures["accepted_error"] = wrong / accepted
    return figures


def _over_draws(
    test: Opened, calibration: CalibrationStats, limit: Limit, seed: int, budget: int, draws: int
) -> Figures:
    """The error is that of all draws' accepted rows together. A draw that accepts nothing keeps the limit."""
    _, outputs, labels = test
    if labels is None:
        return {}
    drawn = (draw_known(outputs, labels, budget, seed, draw) for draw in range(draws))
    accepted, wrong = np.array([_count(triage(calibration, outputs, limit, each, seed), labels) for each in drawn]).T
    shares = accepted / (outputs.n_rows - budget)
    figures = {
        "accepted_share": float(shares.mean()),
        "accepted_share_sd": stdev(shares.tolist()),
        "over_limit_share": float(np.mean(wrong > (limit.max_error + ALPHA_SLACK) * accepted)),
        "draws": draws,
    }
    return figures | ({"accepted_error": float(wrong.sum() / accepted.sum())} if accepted.any() else {})


def _count(found: Triage, labels: Ints) -> tuple[int, int]:
    """The unlabelled rows that were accepted, and those of them that are wrong, as any of no class is."""
    rows = np.setdiff1d(np.flatnonzero(found.accepted), found.spent)
    return len(rows), int(np.count_nonzero(found.predicted[rows] != labels[rows]))

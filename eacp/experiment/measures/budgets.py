"""A rule that spends a few test labels, measured over many draws of them. No figure counts a draw's labelled rows."""

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean, stdev

import numpy as np

from eacp.conformal.arrays import Ints
from eacp.conformal.few_labels.drawing import draw_rows
from eacp.conformal.few_labels.known import Known
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules import can_divide
from eacp.conformal.rules.auto import AUTO
from eacp.conformal.rules.split import ORACLE
from eacp.conformal.sets.metrics import Z_95, wilson_interval
from eacp.conformal.sets.prediction_sets import PredictionSets
from eacp.experiment.measures.no_class import has_coverage, none_figures
from eacp.experiment.measures.pairing import PairedRows
from eacp.experiment.measures.shortages import with_shortages
from eacp.experiment.measures.tally import ClassTally, with_tables
from eacp.experiment.results import Result, StudyRow
from eacp.inference.cached.engine import Opened
from eacp.predict.method import parse_method
from eacp.predict.policy import Policy

USUAL_BUDGET = 50
# A draw costs about rows × (classes + labels). These hold a cell to seconds, however large the data is.
MOST_ROWS, MOST_ENTRIES, WORK = 5000, 2**21, 30_000_000
FEWEST_DRAWS, USUAL_DRAWS, MOST_DRAWS = 20, 100, 9999
FIGURES = ("coverage", "mean_size", "coverage_sd", "mean_size_sd")


def affordable_rows(test: Opened, budgets: list[int], seed: int) -> Opened:
    """All rows, or of large data a random part, which is read once and held in memory."""
    listing, outputs, labels = test
    count = max(min(MOST_ROWS, MOST_ENTRIES // outputs.n_classes), 2 * max(budgets))
    if labels is None or count >= outputs.n_rows:
        return test
    drawn = draw_rows(outputs.n_rows, count, _seed_of(seed, MOST_DRAWS))
    rows = np.sort(outputs.data_order()[drawn])
    part = outputs.take(rows)
    places = rows if outputs.places is None else outputs.places[rows]
    return Opened(listing, replace(part, read_chunks=list(part.read_chunks()).copy, places=places), labels[rows])


def measure_draws(
    result: Result, policy: Policy, test: Opened, draws: int | None, paired: PairedRows | None, names: list[str]
) -> Result:
    """The means over the draws. Under the seed 0, the draws are ``sets.sample(budget, seed)`` for 0, 1, 2 and so on."""
    _, outputs, labels = test
    budget = result.cell.budget
    if labels is None:
        return result
    if budget >= outputs.n_rows:
        return replace(result, metrics=result.metrics | {"n": 0})
    affordable = WORK // (outputs.n_rows * (outputs.n_classes + budget))
    draws = draws or min(max(affordable, FEWEST_DRAWS), USUAL_DRAWS)
    labels_in_order, figures, divisions = labels[outputs.data_order()], [], []
    total_sizes, tally = np.zeros(outputs.n_rows), ClassTally(test, names)
    for draw in range(draws):
        known = draw_known(outputs, labels, budget, policy.settings.seed, draw)
        if not has_coverage(np.delete(labels_in_order, known.rows)):
            return replace(result, metrics=result.metrics | {"n": 0})
        sets = policy.apply(outputs, known=known)
        divisions.append(sets._basis.division)
        figures.append(_figures(sets, test))
        total_sizes += sets.sizes
        tally.add_draw(sets)

    result = with_shortages(result, divisions, names)
    metrics = {name: fmean(each[name] for each in figures) for name in figures[0]}
    metrics |= {f"{name}_sd": stdev(each[name] for each in figures) for name in ("coverage", "mean_size")}
    coverage, n = metrics["coverage"], outputs.n_rows - budget
    # The luck of the rows, as for any method, and that of so few draws.
    judged = round(n - metrics.get("n_none", 0))
    low, high = wilson_interval(round(coverage * judged), judged)
    luck = Z_95 * metrics["coverage_sd"] / math.sqrt(draws)
    metrics["coverage_low"] = max(coverage - math.hypot(coverage - low, luck), 0)
    metrics["coverage_high"] = min(coverage + math.hypot(high - coverage, luck), 1)
    pairing = paired.of_draws(budget, total_sizes / draws, [each["mean_size"] for each in figures]) if paired else None
    result = replace(result, metrics=result.metrics | metrics | {"n": n, "draws": draws}, pairing=pairing)
    return with_tables(result, tally.tables_of_draws(result.cell.alpha))


def draw_known(outputs: Outputs, labels: Ints, budget: int, seed: int, draw: int) -> Known:
    rows = np.sort(draw_rows(outputs.n_rows, budget, _seed_of(seed, draw)))
    return Known(rows, labels[outputs.data_order()[rows]])


def labels_study(measured: list[Result], policy: Policy, test: Opened) -> Iterator[StudyRow]:
    """Each budget, and on the same rows what no labels and all labels give."""
    cell, method = measured[0].cell, policy.method
    place = {"model": cell.model, "shift": cell.shift, "alpha": cell.alpha}
    for result in measured:
        about = {"method": cell.method, "sees_labels": False, "budget": result.cell.budget}
        yield place | about | {name: result.metrics[name] for name in FIGURES}
    for rule in (AUTO, ORACLE):
        other = parse_method(f"{method.adapter}+" * method.adapts + rule.name)
        if not can_divide(rule, policy.settings) or (other.compares_adapted and not policy.calibration.adapted):
            continue
        sets = Policy(other, policy.calibration, replace(policy.settings, confidence=None)).apply(*test[1:])
        about = {"method": other.name, "sees_labels": other.sees_labels, "budget": 0}
        yield place | about | {"coverage": sets.coverage(test.labels), "mean_size": sets.mean_size}


def _figures(sets: PredictionSets, test: Opened) -> dict[str, float]:
    own = {name: getattr(sets, name) for name in ("mean_size", "median_size", "empty_share", "entropy_quantile")}
    own |= none_figures(sets, test)
    return own | {name: getattr(sets, name)(test.labels) for name in ("coverage", "accuracy", "ece")}


def _seed_of(seed: int, draw: int) -> int:
    """No two seeds share a draw."""
    return seed * (MOST_DRAWS + 1) + draw

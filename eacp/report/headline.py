"""What a run found, in a sentence, and what that sentence leaves out."""

from statistics import fmean

from eacp.errors import list_some
from eacp.experiment.results import Result, shorten
from eacp.predict.harm import REMEDY, Harm
from eacp.report.grouping import by_case, by_method, having
from eacp.report.marks import NONE_NOTE, falls_short, is_estimated, lacks_classes, lacks_rows, shortfall
from eacp.report.uneven import Scrutiny

BASELINE, USUAL_ALPHA = "splitcp", 0.1
MOST_HARMS = 3


def headline(results: list[Result]) -> str:
    """Methods with a budget of labels compete with no others, so the one that does best gets its own sentence."""
    judged, scrutiny = judged_results(results), Scrutiny(results)
    spending = [
        result
        for result in having("coverage", results)
        if result.cell.budget and not judged[0].cell.budget and result.cell.alpha == judged[0].cell.alpha
    ]
    if not spending:
        return _compare(judged, scrutiny)
    best = min(by_method(spending).values(), key=_rank)
    return f"{_compare(judged, scrutiny)} {_name(best)} {_record(best, 'the target')}.{_hidden(scrutiny, best)}"


def _compare(judged: list[Result], scrutiny: Scrutiny) -> str:
    results = scrutiny.results
    if not judged:
        if all(result.error for result in results):
            return "Nothing was measured" + ": every result failed" * bool(results) + "."
        if any(map(lacks_classes, results)):
            return "There is no coverage to measure where no row belongs to a class: the tables count the empty sets."
        if having("mean_size", results):
            return "There are no labels, and these methods' coverage cannot be estimated: the tables have their sizes."
        if any(map(lacks_rows, results)):
            return "Nothing was measured: the budget of labels leaves no rows to measure on."
        return "Nothing was measured: there are no labels for the methods that need them."
    target = f"the target of {100 * (1 - judged[0].cell.alpha):g}%"
    methods = by_method(judged)
    if "coverage" not in judged[0].metrics:
        return _without_labels(methods, target)
    leader = min(methods.values(), key=_rank)
    baseline = methods.get(BASELINE, leader)
    contrast = "" if baseline is leader else f"; {BASELINE} {_record(baseline, 'it')}"
    praised = baseline if baseline is not leader and _reached(baseline) else []
    hidden = _hidden(scrutiny, leader, praised, first="Yet" if _reached(leader) else "And")
    if len(methods) == 1:
        return f"{_name(leader)} {_record(leader, target)}.{hidden}"
    kind = "label-free " * (any(map(_has_labels, results)) and not _has_labels(leader[0]))
    if not _reached(leader):
        return f"No {kind}method reached {target}: {_name(leader)} came closest ({_figures(leader)}){contrast}.{hidden}"
    equals = sum(_reached(each) == _reached(leader) for each in methods.values())
    if equals == 1:
        standing = f"the only {kind}method to do so" if len(leader) == 1 else f"more often than any other {kind}method"
    elif _reached(leader) == len(leader):
        standing = f"with the smallest sets of the {equals} {kind}methods that did so"
    else:
        standing = f"missing by the least of the {equals} {kind}methods that did so as often"
    return (
        f"{_name(leader)} {_record(leader, target)}, {standing}{contrast}.{hidden}{_rival(leader, methods, scrutiny)}"
    )


def caveats(results: list[Result]) -> list[str]:
    judged = judged_results(results)
    measured = having("coverage", judged)
    compared = by_method(judged)
    left_out = [name for name, each in by_method(results).items() if each[0].sees_labels and name not in compared]
    cases = len(by_case(judged))
    failed, estimated = sum(bool(result.error) for result in results), sum(map(is_estimated, results))
    notes = {
        "A case is one model on one shift.": cases > 1,
        "A method reaches the target unless the whole 95% interval of its coverage lies below it.": measured,
        "No class was checked, as an older eacp stored these results. Run again: cached outputs are kept.": any(
            "by_class" in result.breakdown for result in measured
        ),
        "Most classes have too few rows to be found short.": _are_mostly_rare(measured, Scrutiny(results)),
        f"{NONE_NOTE}.": any(result.metrics.get("n_none") for result in measured),
        f"Left out for seeing the test labels: {list_some(left_out, 8)}.": left_out and judged,
        "The methods were not all measured on the same cases.": any(len(each) < cases for each in compared.values()),
        "The other targets are in the tables.": len({result.cell.alpha for result in results}) > 1,
        f"Left out for lack of labels: {estimated:,} of {len(results):,} results.": measured and estimated,
        "Estimates rest on the model's own confidence, which a shift can mislead.": judged and not measured,
        "Corruptions were made on the fly, and are not the published ImageNet-C files.": any(
            result.on_the_fly for result in judged
        ),
        f"{failed:,} of {len(results):,} results failed.": failed,
    }
    return [note for note, applies in notes.items() if applies]


def harms(results: list[Result]) -> list[str]:
    """Where an adapter hurt, the largest measured loss first, and what to do about it."""
    found = {
        (result.settings.get("adapter", result.cell.method), result.cell.model, result.cell.shift): harm
        for result in results
        if (harm := Harm.from_metrics(result.metrics))
    }
    worst = sorted(found.items(), key=lambda each: (each[1].adapted_accuracy or 0) - (each[1].frozen_accuracy or 0))
    lines = [
        harm.describe(f"On {shorten(shift, 60)}, adapting {shorten(model, 60)} with {adapter}")
        for (adapter, model, shift), harm in worst[:MOST_HARMS]
    ]
    if rest := len(worst[MOST_HARMS:]):
        lines.append(f"Adapting hurt, or probably did, in {rest:,} more: see the metric harm_rows in MLflow.")
    return lines + [REMEDY] * bool(lines)


def judged_results(results: list[Result]) -> list[Result]:
    """Like with like: one α, measured coverage before estimates, and no method that saw labels if others did not."""
    judged = having("coverage", results) or having("estimated_coverage", results)
    judged = [result for result in judged if not result.sees_labels] or judged
    judged = [result for result in judged if not result.cell.budget] or judged
    alpha = min((result.cell.alpha for result in judged), key=lambda alpha: alpha != USUAL_ALPHA, default=None)
    return [result for result in judged if result.cell.alpha == alpha]


def _are_mostly_rare(results: list[Result], scrutiny: Scrutiny) -> bool:
    tables = [result.tables["class"] for result in results if result.tables]
    return 2 * sum(int(each.can_show(1 - each.alpha, scrutiny.looked_at).sum()) for each in tables) < sum(
        map(len, tables)
    )


def _has_labels(result: Result) -> bool:
    return result.sees_labels or bool(result.cell.budget)


def _without_labels(methods: dict[str, list[Result]], target: str) -> str:
    ranked = sorted(methods.values(), key=lambda each: _mean("estimated_coverage", each))
    low, high = (
        f"{_mean('estimated_coverage', each):.0%} for {_name(each)} (set size {_mean('mean_size', each):,.1f})"
        for each in (ranked[0], ranked[-1])
    )
    span = low if len(ranked) == 1 else f"between {low} and {high}"
    return f"There are no labels, so coverage is only estimated: {span}, against {target}."


def _hidden(scrutiny: Scrutiny, *methods: list[Result], first: str = "Yet") -> str:
    """No method is praised for its mean without a word on the classes and groups that it lets down."""
    found = (scrutiny.describe(each, shorten(each[0].cell.column, 40)) for each in methods if each)
    return "".join(f" {'And' if number else first} {text}" for number, text in enumerate(filter(None, found)))


def _rival(leader: list[Result], methods: dict[str, list[Result]], scrutiny: Scrutiny) -> str:
    """Sets that hold every class always reach the target, so a leader that overshoots does not stand alone."""

    def distance(results: list[Result]) -> float:
        return fmean(abs(result.metrics["coverage"] - 1 + result.cell.alpha) for result in results)

    nearest = min(methods.values(), key=distance)
    if distance(nearest) < distance(leader) and _mean("mean_size", nearest) < _mean("mean_size", leader):
        is_named = nearest is methods.get(BASELINE) and _reached(nearest)
        hidden = "" if is_named else _hidden(scrutiny, nearest)
        return f" But {_name(nearest)} kept nearest to the target, with smaller sets ({_figures(nearest)}).{hidden}"
    return ""


def _rank(results: list[Result]) -> tuple[int, float, float]:
    missed_by = fmean(shortfall(result) * falls_short(result) for result in results)
    return -_reached(results), missed_by, _mean("mean_size", results)


def _reached(results: list[Result]) -> int:
    return sum(not falls_short(result) for result in results)


def _record(results: list[Result], target: str) -> str:
    if len(results) == 1:
        return f"{'reached' if _reached(results) else 'fell short of'} {target} ({_figures(results)})"
    return f"reached {target} in {_reached(results):,} of {len(results):,} cases ({_figures(results)})"


def _figures(results: list[Result]) -> str:
    mean = "mean " * (len(results) > 1)
    return f"{mean}coverage {_mean('coverage', results):.1%}, set size {_mean('mean_size', results):,.1f}"


def _mean(metric: str, results: list[Result]) -> float:
    return fmean(result.metrics[metric] for result in results)


def _name(results: list[Result]) -> str:
    cell = results[0].cell
    labels = f" (with {cell.budget:,} test labels)" * bool(cell.budget)
    return shorten(cell.method, 40) + labels + " (which sees the test labels)" * results[0].sees_labels

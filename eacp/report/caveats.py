"""What a reader must know besides the verdict."""

from eacp.errors import list_some
from eacp.experiment.results import Result, shorten
from eacp.predict.harm import REMEDY, Harm
from eacp.report.grouping import any_on_the_fly, applying, distinct, having
from eacp.report.marks import NONE_NOTE
from eacp.report.uneven import Scrutiny

MOST_HARMS = 3


def caveats(results: list[Result]) -> list[str]:
    measured = having("coverage", results)
    seeing = distinct(result.cell.method for result in results if result.sees_labels)
    scrutiny, counted = Scrutiny(results), [result for result in measured if result.tables]
    rare = sum(scrutiny.count_rare(result, "class") for result in counted)
    failed = sum(bool(result.error) for result in results)
    notes = {
        "No class was checked, as an older eacp stored these results. Run again: cached outputs are kept.": any(
            "by_class" in result.breakdown for result in measured
        ),
        "Most classes have too few rows to be found short.": 2 * rare
        > sum(len(each.tables["class"]) for each in counted),
        f"{NONE_NOTE}.": any(result.metrics.get("n_none") for result in measured),
        f"Never advised, for seeing all the test labels: {list_some(seeing, 8)}.": seeing,
        "Corruptions were made on the fly, and are not the published ImageNet-C files.": any_on_the_fly(results),
        f"{failed:,} of {len(results):,} results failed.": failed,
    }
    return applying(notes)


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

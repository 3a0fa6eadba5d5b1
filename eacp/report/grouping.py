"""Results sorted into the groups that tables and figures show, in the order of the run."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from statistics import fmean
from typing import TypeVar

from eacp.experiment.results import Findings, Result, StudyRow

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


def distinct(values: Iterable[Key]) -> list[Key]:
    return list(dict.fromkeys(values))


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def by_method(results: Iterable[Result]) -> dict[str, list[Result]]:
    """Each budget of labels counts as a method."""
    return grouped(results, lambda result: result.cell.column)


def by_model(results: Iterable[Result]) -> dict[str, list[Result]]:
    return grouped(results, lambda result: result.cell.model)


def by_case(results: Iterable[Result]) -> dict[tuple[str, str, float], list[Result]]:
    """A case is what methods are compared on: a model, a shift and an α."""
    return grouped(results, lambda result: (result.cell.model, result.cell.shift, result.cell.alpha))


def having(metric: str, results: Iterable[Result]) -> list[Result]:
    return [result for result in results if metric in result.metrics]


def mean_of(metric: str, results: Iterable[Result]) -> float | None:
    values = [result.metrics[metric] for result in having(metric, results)]
    return fmean(values) if values else None


def any_on_the_fly(results: Iterable[Result]) -> bool:
    return any(result.on_the_fly for result in results)


def study_rows(findings: Findings, study: str) -> list[StudyRow]:
    """With ``on_the_fly``, which the stored rows do not say themselves."""
    made = {result.cell.shift for result in findings.results if result.on_the_fly}
    return [row | {"on_the_fly": row["shift"] in made} for row in findings.studies.get(study, ())]


def applying(notes: Mapping[str, object]) -> list[str]:
    """The notes whose condition holds."""
    return [note for note, applies in notes.items() if applies]


def is_stream(result: Result) -> bool:
    """A stream that failed has no series, but still its schedule."""
    return (
        bool(result.series) or "schedule" in result.settings or (result.corruption is not None and not result.severity)
    )


def source_of(result: Result) -> str:
    """The data behind a corrupted shift, so that two data sets are never averaged together."""
    if result.on_the_fly:
        return re.sub(r"@[^@:]+:[^@:]+$", "", result.cell.shift)
    folders = rf"(^|[/\\])[\w-]+[/\\]{result.severity}[/\\]?(?=#\w+$|$)"
    return re.sub(folders, "", result.cell.shift) or "corrupted images"

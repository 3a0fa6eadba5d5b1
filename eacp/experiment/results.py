"""What an experiment finds, cell by cell."""

import json
import re
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import numpy as np

from eacp.conformal.sets.breakdown import Breakdown, count_looked_at
from eacp.data.textfiles import decode_json
from eacp.errors import InputError

OPTIONS = ("confidence", "by_class", "by_group", "non_empty", "max_error", "error_confidence")
METRICS = (
    "n",
    "n_skipped",
    "n_cut",
    "n_overlap",
    "coverage",
    "coverage_low",
    "coverage_high",
    "mean_size",
    "median_size",
    "empty_share",
    "accuracy",
    "ece",
    "estimated_coverage",
    "entropy_quantile",
    "threshold",
    "coverage_sd",
    "mean_size_sd",
    "lce",
    "lss",
    "effective_sample_size",
    "radius",
    "draws",
    "n_none",
    "n_none_empty",
    "none_auroc",
    "n_without_own_threshold",
    "accepted_share",
    "accepted_share_sd",
    "accepted_error",
    "over_limit_share",
    "worst_class_coverage",
    "class_coverage_gap",
    "worst_group_coverage",
    "group_coverage_gap",
)
PREDICT_WITH = "predict_with"
"""Among a result's settings: the words that give 'eacp predict' its data, calibration, model and options."""
KINDS = {"class": "classes", "group": "groups"}
"""What coverage is broken down by, with its plural."""


def shorten(name: str, most: int) -> str:
    """Keep the end, which is where paths differ, from a slash if there is one."""
    if len(name) <= most:
        return name
    end = name[1 - most :]
    return "…" + end[max(end.find("/"), 0) :]


def short_names(names: list[str], most: int) -> dict[str, str]:
    """Each name shortened, or all of them whole if two would then look alike."""
    short = {name: shorten(name, most) for name in names}
    return short if len(set(short.values())) == len(short) else {name: name for name in names}


@dataclass(frozen=True)
class Cell:
    model: str
    shift: str
    method: str
    alpha: float
    budget: int = 0
    """How many test labels it spends, if its rule takes a few."""

    @property
    def column(self) -> str:
        """The method with its budget, as tables and figures name it."""
        return self.method + f"[{self.budget}]" * bool(self.budget)

    def __str__(self) -> str:
        """What differs most comes first, as MLflow's list shows only a name's start."""
        method = self.method + f" ({self.budget} labels)" * bool(self.budget)
        return f"{method} | {shorten(self.shift, 40)} | α={self.alpha:g} | {self.model}"


def split_column(column: str) -> tuple[str, int]:
    """The method and the budget."""
    found = re.fullmatch(r"(.+)\[([0-9]+)\]", column)
    return (found[1], int(found[2])) if found else (column, 0)


RowMatch = Literal["id", "position"]


@dataclass(frozen=True)
class Pairing:
    """What comparing a result with another model's needs of its rows."""

    match: RowMatch
    ids: str
    labels: str
    """Both are digests, which do not depend on the order of rows that have ids."""
    size_errors: list[float] = field(default_factory=list)
    """How far the mean size strays in each of some made-up repeats of the test, which are the same for all models."""


@dataclass(frozen=True)
class Result:
    cell: Cell
    corruption: str | None = None
    severity: int = 0
    on_the_fly: bool = False
    """Whether we made the corruption, which is then not like for like with the published ImageNet-C."""
    sees_labels: bool = False
    metrics: dict[str, float] = field(default_factory=dict)
    """Those of METRICS that could be had, and the adapter's counts."""
    breakdown: dict[str, dict[Any, float]] = field(default_factory=dict)
    series: dict[str, list[float]] = field(default_factory=dict)
    """On a stream, for each window: the images so far, and its severity, coverage and mean_size."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The values that were used, after the protocol and the defaults."""
    cache_key: str | None = None
    error: str | None = None
    pairing: Pairing | None = None
    """Only in a run of several models."""
    tables: dict[str, Breakdown] = field(default_factory=dict)
    """With labels, for each of KINDS that the data has."""

    @staticmethod
    def from_stored(row: dict[str, Any], rosters: list[dict[str, Any]]) -> "Result":
        pairing = Pairing(**row["pairing"]) if row.get("pairing") else None
        tables = {kind: _read_table(each, rosters) for kind, each in row.get("tables", {}).items()}
        return replace(Result(**row), cell=Cell(**row["cell"]), pairing=pairing, tables=tables)

    def worst_names(self) -> dict[str, str]:
        """Whose coverage ``worst_class_coverage`` and ``worst_group_coverage`` are. Of equals, that with most rows."""
        return {
            f"worst_{kind}": str(table.names[np.lexsort((-np.array(table.counts), table.coverages))[0]])
            for kind, table in self.tables.items()
        }

    def records(self) -> dict[str, list[dict[str, Any]]]:
        """Each table, worst first. ``is_short`` allows for this result's classes and groups, not the whole run's."""
        looked_at = count_looked_at(self.tables.values())
        return {KINDS[kind]: [row._asdict() for row in table.rows(looked_at)] for kind, table in self.tables.items()}

    def description(self) -> dict[str, Any]:
        traits = ("corruption", "severity", "on_the_fly", "sees_labels")
        return asdict(self.cell) | {name: getattr(self, name) for name in traits}

    def row(self) -> dict[str, Any]:
        options = {name: self.settings.get(name) for name in OPTIONS}
        worst = {f"worst_{kind}": None for kind in KINDS} | self.worst_names()
        return self.description() | options | {name: self.metrics.get(name) for name in METRICS} | worst


def rows_as_json(results: list[Result]) -> str:
    """What ``--json`` writes. A class takes one line, as there may be a thousand in each row."""

    def text(value: Any) -> str:
        is_table = value and isinstance(value, list)
        return "[\n      " + ",\n      ".join(map(json.dumps, value)) + "\n    ]" if is_table else json.dumps(value)

    rows = (result.row() | dict.fromkeys(KINDS.values()) | result.records() for result in results)
    bodies = (",\n".join(f'    "{name}": {text(value)}' for name, value in row.items()) for row in rows)
    return "[" + ",".join(f"\n  {{\n{body}\n  }}" for body in bodies) + "\n]\n"


def _store_table(table: Breakdown, rosters: dict[str, int]) -> dict[str, Any]:
    """Most results of a grid share their classes and counts, so each such roster is stored once."""
    roster = json.dumps({"indices": table.indices, "names": table.names, "counts": table.counts})
    own = {"alpha": table.alpha, "hits": table.hits, "sizes": table.sizes, "worth": table.worth}
    return own | {"roster": rosters.setdefault(roster, len(rosters))}


def _read_table(stored: dict[str, Any], rosters: list[dict[str, Any]]) -> Breakdown:
    table = Breakdown(**{name: each for name, each in stored.items() if name != "roster"}, **rosters[stored["roster"]])
    numbers = np.array([table.counts, table.worth or table.counts, table.hits, table.sizes], float)
    if len(table.names) != len(table) or not (numbers[:2].min() > 0 and (numbers[2] <= numbers[0]).all()):
        raise ValueError("a table's columns disagree")
    return table


FORMAT_NAME, FORMAT_VERSION = "eacp results", 2

StudyRow = dict[str, Any]


@dataclass(frozen=True)
class ExampleSet:
    size: int
    classes: list[str]
    """The likeliest few."""
    covers: bool | None


@dataclass(frozen=True)
class Example:
    """One test image or text, and the set that each method gave it."""

    model: str
    shift: str
    alpha: float
    jpeg: str
    """A thumbnail of what the model saw, in base64."""
    label: str | None
    sets: dict[str, ExampleSet]
    text: str | None = None
    """The start of a text, which has no thumbnail."""


@dataclass(frozen=True)
class Findings:
    title: str
    results: list[Result]
    studies: dict[str, list[StudyRow]] = field(default_factory=dict)
    examples: list[Example] = field(default_factory=list)
    parameters: dict[str, int] = field(default_factory=dict)
    """How many each model has, where that is known."""

    @staticmethod
    def join(title: str, parts: list["Findings"]) -> "Findings":
        """The findings of several passes as one, in which an example has the sets of them all."""
        joined = Findings(title, [])
        examples: dict[tuple[str | None, ...], Example] = {}
        for part in parts:
            joined.results.extend(part.results)
            joined.parameters.update(part.parameters)
            for name, rows in part.studies.items():
                joined.studies.setdefault(name, []).extend(rows)
            for example in part.examples:
                key = (example.model, example.shift, example.jpeg, example.text)
                examples.setdefault(key, replace(example, sets={})).sets.update(example.sets)
        return replace(joined, examples=list(examples.values()))

    def to_json(self) -> str:
        rosters: dict[str, int] = {}
        stored = asdict(replace(self, results=[replace(result, tables={}) for result in self.results]))
        for row, result in zip(stored["results"], self.results, strict=True):
            row["tables"] = {kind: _store_table(table, rosters) for kind, table in result.tables.items()}
        stored["rosters"] = [*map(json.loads, rosters)]
        return json.dumps({"format": FORMAT_NAME, "version": FORMAT_VERSION, **stored})

    @staticmethod
    def from_json(text: str, source: str) -> "Findings":
        if text.lstrip().startswith("["):
            raise InputError(f"{source} holds the rows of 'eacp run --json', too few facts for a report. Name the run.")
        try:
            stored, _ = decode_json(json.JSONDecoder(), text.lstrip())
            if stored["version"] <= FORMAT_VERSION:
                results = [Result.from_stored(row, stored.get("rosters", [])) for row in stored["results"]]
                examples = [
                    Example(**row | {"sets": {method: ExampleSet(**each) for method, each in row["sets"].items()}})
                    for row in stored["examples"]
                ]
                return Findings(stored["title"], results, stored["studies"], examples, stored["parameters"])
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"The results of {source} are damaged. Run it again: cached outputs are kept.") from error
        raise InputError(f"{source} was made by a newer eacp (format {stored['version']}). Upgrade eacp to read it.")

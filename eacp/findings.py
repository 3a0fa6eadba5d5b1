"""All that a run found, as the versioned JSON from which its report is made."""

import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from eacp.errors import InputError
from eacp.results import Cell, Result
from eacp.textfiles import decode_json

FORMAT_NAME, FORMAT_VERSION = "eacp results", 1

StudyRow = dict[str, Any]


@dataclass(frozen=True)
class ExampleSet:
    size: int
    classes: list[str]
    """The likeliest few."""
    covers: bool | None


@dataclass(frozen=True)
class Example:
    """One test image, and the set that each method gave it."""

    model: str
    shift: str
    alpha: float
    jpeg: str
    """A thumbnail of what the model saw, in base64."""
    label: str | None
    sets: dict[str, ExampleSet]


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
        examples: dict[tuple[str, ...], Example] = {}
        for part in parts:
            joined.results.extend(part.results)
            joined.parameters.update(part.parameters)
            for name, rows in part.studies.items():
                joined.studies.setdefault(name, []).extend(rows)
            for example in part.examples:
                key = (example.model, example.shift, example.jpeg)
                examples.setdefault(key, replace(example, sets={})).sets.update(example.sets)
        return replace(joined, examples=list(examples.values()))

    def to_json(self) -> str:
        return json.dumps({"format": FORMAT_NAME, "version": FORMAT_VERSION, **asdict(self)})

    @staticmethod
    def from_json(text: str, source: str) -> "Findings":
        if text.lstrip().startswith("["):
            raise InputError(f"{source} holds the rows of --json, which are too few facts for a report. Name the run.")
        try:
            stored, _ = decode_json(json.JSONDecoder(), text.lstrip())
            if stored["version"] <= FORMAT_VERSION:
                results = [Result(**row | {"cell": Cell(**row["cell"])}) for row in stored["results"]]
                examples = [
                    Example(**row | {"sets": {method: ExampleSet(**each) for method, each in row["sets"].items()}})
                    for row in stored["examples"]
                ]
                return Findings(stored["title"], results, stored["studies"], examples, stored["parameters"])
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"The results of {source} are damaged. Run it again: cached outputs are kept.") from error
        raise InputError(f"{source} was made by a newer eacp (format {stored['version']}). Upgrade eacp to read it.")

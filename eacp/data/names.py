"""What the name of some data means: ``BASE[#DEPTHbit][#VIEW][@CORRUPTION:SEVERITY]``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from eacp.data.catalogue import CATALOGUE
from eacp.data.catalogue.dataset import Part
from eacp.data.corruptions import CORRUPTIONS, SEVERITIES
from eacp.data.listing import HALVES
from eacp.errors import InputError, list_some, suggest

UNLABELLED = "unlabelled"
VIEWS = (*HALVES, UNLABELLED)
WILDCARDS = set("*?")
# A path may hold @ and # too, so only these exact forms count as suffixes.
GRAMMAR = re.compile(
    rf"(?P<base>.+?)(?P<view>(?:#(?:[89]|1[0-6])bit)?(?:#(?:{'|'.join(VIEWS)}))?)"
    r"(?:@(?P<corruption>[a-zA-Z_*?,-]+):(?P<severity>[\w*,-]*))?",
    re.DOTALL,
)


@dataclass(frozen=True)
class DataName:
    base: str
    part: Part | None
    """What the base names in the catalogue; None for a path."""
    view: str | None = None
    corruption: str | None = None
    severity: int = 0
    bits: int | None = None
    """The depth of its images of more than 8 bits."""

    @property
    def half(self) -> str | None:
        return self.view if self.view in HALVES else None

    @property
    def place(self) -> str:
        """Its key among an experiment's locations."""
        return self.part.dataset.name if self.part else self.base


def expand(typed: str) -> list[str]:
    """The names that one with wildcards stands for. A name without any stays as typed."""
    base, view, corruption, severity = _split(typed)
    parts = find_parts(base)
    bases = [str(part) for part in parts] if len(parts) > 1 or set(base) & WILDCARDS else []
    bases = bases or [base]
    suffixes = [f"@{name}:{level}" for name, level in _corruptions(typed, corruption, severity)] or [""]
    names = [f"{base}{view}{suffix}" for base in bases for suffix in suffixes]
    return names if len(names) > 1 or set(typed) & WILDCARDS else [typed]


def parse_data(name: str) -> DataName:
    base, view, corruption, severity = _split(name)
    parts, corruptions = find_parts(base), _corruptions(name, corruption, severity)
    if len(parts) > 1 or len(corruptions) > 1:
        raise InputError(f"'{name}' stands for several data sets, such as '{expand(name)[0]}'. Name one.")
    depth, _, view = view.rpartition("bit")
    corruption, level = corruptions[0] if corruptions else (None, 0)
    return DataName(base, next(iter(parts), None), view[1:] or None, corruption, level, int(depth[1:] or 0) or None)


def find_parts(name: str) -> list[Part]:
    """The parts that a name such as ``imagenet-c/*_noise/1-3`` stands for; none if it is a path."""
    family, _, pattern = name.lower().rstrip("/").partition("/")
    dataset = CATALOGUE.get("imagenet" if family == "imagenet-val" else family)
    if dataset is None:
        return []
    parts = {part: part.split("/") for part in dataset.counts}
    for depth, step in enumerate((pattern or dataset.default).split("/")):
        chosen = _select(step, [steps[depth] for steps in parts.values() if depth < len(steps)])
        parts = {part: steps for part, steps in parts.items() if steps[depth : depth + 1] and steps[depth] in chosen}
    if parts or Path(name).exists():
        return [Part(dataset, part) for part in parts]
    known = [str(Part(dataset, part)) for part in dataset.counts]
    hint = suggest(name, known, f"Its parts are {list_some(known)}.")
    raise InputError(f"The data set {dataset.name} has no part '{pattern}'. {hint}")


def _split(name: str) -> tuple[str, str, str | None, str]:
    found = GRAMMAR.fullmatch(name)
    if found is None or (found["corruption"] and _exists(name)):
        return name, "", None, ""
    if (late := re.fullmatch(r"(.+)(@\w+:\w+)(#\w+)", name)) and not _exists(name):
        raise InputError(f"In '{name}' the corruption must come last: {late[1]}{late[3]}{late[2]}")
    _, at, last = name.rpartition("@")
    if at and last in CORRUPTIONS and not _exists(name):
        raise InputError(f"'{name}' lacks a severity. Add one from 1 to 5, as in {name}:3")
    return found["base"], found["view"] or "", found["corruption"], found["severity"] or ""


def _corruptions(name: str, corruption: str | None, severity: str) -> list[tuple[str, int]]:
    if corruption is None:
        return []
    kinds, levels = _select(corruption.replace("-", "_"), CORRUPTIONS), _select(severity, SEVERITIES)
    if not kinds:
        hint = suggest(corruption, CORRUPTIONS, "See 'eacp ls datasets'.")
        raise InputError(f"Unknown corruption '{corruption}' in '{name}'. {hint}")
    if not levels:
        raise InputError(f"Unknown severity '{severity}' in '{name}'. Use 1 to 5, a range such as 1-3, or *.")
    return [(kind, int(level)) for kind in kinds for level in levels]


def _exists(name: str) -> bool:
    return Path(name).expanduser().exists()


def _select(pattern: str, options: Sequence[str]) -> list[str]:
    """The options that match, in their own order. Empty if any item of the list matches nothing.

    >>> _select("1-2,5", "12345"), _select("*_noise", ["fog", "shot_noise"])
    (['1', '2', '5'], ['shot_noise'])
    """
    items = [re.sub(r"^(\d)-(\d)$", r"[\1-\2]", item.strip()) for item in pattern.lower().split(",")]
    matches = [{option for option in options if fnmatchcase(option, item)} for item in items]
    return [option for option in options if any(option in found for found in matches)] if all(matches) else []

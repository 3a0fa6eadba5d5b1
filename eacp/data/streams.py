"""A stream: batches drawn at random from data whose corruption follows a schedule.

A schedule is ``gradual``, ``sudden``, or blocks such as ``1x20 5x10 fog:3x30``.
"""

import os
import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eacp.conformal.arrays import Ints
from eacp.data.corruptions import CATEGORIES, CORRUPTIONS, library
from eacp.data.imageset import ImageSet
from eacp.data.limits import MOST_ROWS, check_limit
from eacp.data.names import find_parts, parse_data
from eacp.data.selection import choose_half
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.errors import InputError, check_choice, setting, suggest, warn

MIXED = "mixed"
STANDARD_CORRUPTIONS = tuple(name for name in CORRUPTIONS if name not in CATEGORIES["extra"])
PAPER_SCHEDULES = {"gradual": "1x156 2x78 3x78 4x78 5x78 4x78 3x78 2x78 1x78", "sudden": "1x156 5x156 " * 2 + "1x156"}
BLOCK = re.compile(r"(?:(?P<corruption>[a-z_-]+):)?(?P<severity>[0-5])[x×](?P<batches>0*[1-9][0-9]{0,8})")
PUBLISHED = "imagenet-c"


class Stage(NamedTuple):
    """What one batch is drawn from."""

    corruption: str
    severity: int

    def conditions(self) -> list[tuple[str | None, int]]:
        if self.severity == 0:
            return [(None, 0)]
        names = STANDARD_CORRUPTIONS if self.corruption == MIXED else [self.corruption]
        return [(name, self.severity) for name in names]


class Schedule(NamedTuple):
    blocks: list[Stage]
    lengths: list[int]

    def stages(self, n_batches: int) -> list[Stage]:
        """A stage for each batch, with the blocks stretched or squeezed alike."""
        ends = list(accumulate(self.lengths))
        return [self.blocks[bisect_right(ends, batch * ends[-1] // n_batches)] for batch in range(n_batches)]


def check_corruption(typed: str) -> str:
    name = typed.lower().replace("-", "_")
    check_choice("corruption", name, (MIXED, *CORRUPTIONS))
    return name


def parse_schedule(typed: str, corruption: str = MIXED) -> Schedule:
    """Blocks that name no corruption take the one given."""
    text = re.sub(r"(?<=\d)\s*[x×]\s*(?=\d)", "x", PAPER_SCHEDULES.get(typed.lower(), typed).lower())
    schedule = Schedule([], [])
    for word in text.replace(",", " ").split() or [typed]:
        if not (block := BLOCK.fullmatch(word)):
            form = "Use gradual, sudden, or blocks of [CORRUPTION:]SEVERITYxBATCHES, as in '1x20 fog:5x10'."
            raise InputError(f"Cannot read '{word}' in a schedule. {suggest(word, PAPER_SCHEDULES, form)}")
        schedule.blocks.append(Stage(check_corruption(block["corruption"] or corruption), int(block["severity"])))
        schedule.lengths.append(int(block["batches"]))
    return schedule


def place_of(data: str) -> str:
    """The key of a stream's data among an experiment's locations."""
    return PUBLISHED if _is_published(data) else parse_data(data).place


def check_stream_data(data: str) -> str:
    if not _is_published(data) and (len(find_parts(data.partition("#")[0])) > 1 or parse_data(data).corruption):
        raise InputError(f"The schedule corrupts a stream, so name clean images or all of {PUBLISHED}, not '{data}'.")
    return data


@dataclass(frozen=True)
class StreamSource:
    data: str
    schedule: str
    corruption: str
    batches: int | None
    """None for the schedule's own length."""
    batch_size: int
    limit: int | None
    seed: int
    location: str | None = None

    @property
    def name(self) -> str:
        """The corruption is left out where every block of the schedule names another."""
        return f"{self.data}: {self.schedule}" + f", {self.corruption}" * (self.corruption in self._corruptions())

    @property
    def pieces(self) -> list[DataSource]:
        """The data that it draws from."""
        conditions = (condition for stage in dict.fromkeys(self._stages()) for condition in stage.conditions())
        return list(dict.fromkeys(self._piece(*condition) for condition in conditions))

    def check(self) -> None:
        for piece in self.pieces:
            piece.check()
            if piece.is_saved():
                raise InputError(f"{self.data} holds saved outputs, but a stream needs images to corrupt. Name those.")
        if not _is_published(self.data):
            library()

    def is_saved(self) -> bool:
        return False

    def read(self, settings: TableSettings) -> ImageSet:
        stages = self._stages()
        if _changes(stages) != _changes(parse_schedule(self.schedule, self.corruption).blocks):
            remedy = f"Raise {setting('limit')} or {setting('batches')}."
            warn(f"{self.name} is too short for its schedule, and skips parts of it. {remedy}")
        draws = [draw for stage in dict.fromkeys(stages) for draw in self._draw(stage, stages, settings)]
        parts, places = zip(*draws, strict=True)
        root, corruptions = os.path.commonpath([part.root for part in parts]), self._corruptions()
        joined: ImageSet = replace(
            parts[0],
            name=self.name,
            root=root,
            ids=[Path(os.path.relpath(part.root, root), name).as_posix() for part in parts for name in part.ids],
            labels=parts[0].labels and [label for part in parts for label in part.labels or ()],
            groups=parts[0].groups and [group for part in parts for group in part.groups or ()],
            row_numbers=[number for part in parts for number in part.row_numbers],
            row_conditions=[(part.corruption, part.severity) for part in parts for _ in part.ids],
            corruption=MIXED if len(corruptions) > 1 else next(iter(corruptions), None),
            severity=0,
            on_the_fly=not _is_published(self.data),
            batch_size=self.batch_size,
            stream={"schedule": self.schedule, "stream_data": self.data},
        )
        return joined.take(np.argsort(np.concatenate(places)).tolist())

    def _corruptions(self) -> set[str]:
        return {block.corruption for block in parse_schedule(self.schedule, self.corruption).blocks if block.severity}

    def _stages(self) -> list[Stage]:
        schedule = parse_schedule(self.schedule, self.corruption)
        count = self.batches or sum(schedule.lengths)
        count = min(count, max(1, self.limit // self.batch_size)) if self.limit else count
        check_limit(count * self.batch_size, MOST_ROWS, "images", self.name, "Use fewer batches.")
        return schedule.stages(count)

    def _piece(self, corruption: str | None, severity: int) -> DataSource:
        if not _is_published(self.data):
            return DataSource(self.data, self.location)
        if corruption is None:
            raise InputError(f"{PUBLISHED} has no severity 0. Use 1 to 5, or stream clean images such as imagenet.")
        _, mark, view = self.data.partition("#")
        return DataSource(f"{PUBLISHED}/{corruption}/{severity}{mark}{view}", self.location)

    def _draw(self, stage: Stage, stages: list[Stage], settings: TableSettings) -> Iterator[tuple[ImageSet, Ints]]:
        """One stage's rows and their places in the stream. A batch's items are distinct, if the pool allows."""
        pieces = {condition: self._piece(*condition) for condition in stage.conditions()}
        listings = {piece: choose_half(piece.list_images(settings), self.seed) for piece in set(pieces.values())}
        starts = np.cumsum([0, *(len(listings[piece]) for piece in pieces.values())])
        batches = np.flatnonzero([each == stage for each in stages])
        size, pool = self.batch_size, starts[-1]
        generators = (np.random.default_rng([self.seed, int(batch)]) for batch in batches)
        items = np.concatenate([generator.choice(pool, size, replace=pool < size) for generator in generators])
        places = (batches[:, None] * size + np.arange(size)).ravel()
        for number, ((corruption, severity), piece) in enumerate(pieces.items()):
            if (own := (starts[number] <= items) & (items < starts[number + 1])).any():
                rows = np.array(listings[piece].by_origin())[items[own] - starts[number]].tolist()
                yield replace(listings[piece].take(rows), corruption=corruption, severity=severity), places[own]


def _changes(stages: list[Stage]) -> list[Stage]:
    return [stage for stage, _ in groupby(stages)]


def _is_published(data: str) -> bool:
    return data.lower().partition("#")[0].rstrip("/") == PUBLISHED

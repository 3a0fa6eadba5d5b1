"""A stream: batches drawn at random from data whose corruption follows a schedule."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eacp.data.catalogue import find_parts
from eacp.data.corruptions import library
from eacp.data.imageset import ImageSet
from eacp.data.limits import MOST_ROWS, check_limit
from eacp.data.names import parse_data
from eacp.data.reading import TableSettings
from eacp.data.schedules import MIXED, Stage, parse_schedule
from eacp.data.selection import choose_half
from eacp.data.sources import DataSource
from eacp.errors import InputError, warn

PUBLISHED = "imagenet-c"


class _Draw(NamedTuple):
    images: ImageSet
    """Only the rows that were drawn."""
    places: list[int]
    """Where they stand in the stream."""


def place_of(data: str) -> str:
    """The key of a stream's data among an experiment's locations."""
    return PUBLISHED if _is_published(data) else parse_data(data).place


def check_stream_data(data: str) -> str:
    if not _is_published(data) and (len(find_parts(data.partition("#")[0])) > 1 or parse_data(data).corruption):
        raise InputError(f"The schedule corrupts a stream, so name clean images or all of {PUBLISHED}, not '{data}'.")
    return data


def _changes(stages: list[Stage]) -> list[Stage]:
    return [stage for stage, _ in groupby(stages)]


def _is_published(data: str) -> bool:
    return data.lower().partition("#")[0].rstrip("/") == PUBLISHED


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
            warn(f"{self.name} is too short for its schedule, and skips parts of it. Raise --limit or --batches.")
        draws = [draw for stage in dict.fromkeys(stages) for draw in self._draw(stage, stages, settings)]
        root = os.path.commonpath([draw.images.root for draw in draws])
        parts, corruptions = [draw.images for draw in draws], self._corruptions()
        joined = replace(
            parts[0],
            name=self.name,
            root=root,
            ids=[str(Path(os.path.relpath(part.root, root), name)) for part in parts for name in part.ids],
            labels=parts[0].labels and [label for part in parts for label in part.labels or ()],
            row_numbers=[number for part in parts for number in part.row_numbers],
            row_conditions=[(part.corruption, part.severity) for part in parts for _ in part.ids],
            corruption=MIXED if len(corruptions) > 1 else next(iter(corruptions), None),
            severity=0,
            on_the_fly=not _is_published(self.data),
            batch_size=self.batch_size,
            stream={"schedule": self.schedule, "stream_data": self.data},
        )
        return joined.take(np.argsort([place for draw in draws for place in draw.places]).tolist())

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

    def _draw(self, stage: Stage, stages: list[Stage], settings: TableSettings) -> Iterator[_Draw]:
        """The batches of one stage. Each holds distinct items of the pool, if the pool is large enough."""
        pieces = {condition: self._piece(*condition) for condition in stage.conditions()}
        listings = {piece: choose_half(piece.list_images(settings), self.seed) for piece in set(pieces.values())}
        starts = np.cumsum([0, *(len(listings[piece]) for piece in pieces.values())])
        batches = np.flatnonzero([each == stage for each in stages])
        size, pool = self.batch_size, starts[-1]
        items = np.concatenate(
            [
                np.random.default_rng([self.seed, int(batch)]).choice(pool, size, replace=pool < size)
                for batch in batches
            ]
        )
        places = (batches[:, None] * size + np.arange(size)).ravel()
        for number, ((corruption, severity), piece) in enumerate(pieces.items()):
            if (own := (starts[number] <= items) & (items < starts[number + 1])).any():
                images = listings[piece].take(
                    np.array(listings[piece].by_origin())[items[own] - starts[number]].tolist()
                )
                yield _Draw(replace(images, corruption=corruption, severity=severity), places[own].tolist())

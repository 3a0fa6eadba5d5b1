"""All that differs between a folder of images and a folder of tables."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Protocol

from eacp.errors import list_some, warn
from eacp.inference.cached.references import DataRef
from eacp.monitor.arrivals import find_arrivals
from eacp.monitor.labelling import Labelled, count_labels, groups_of_images
from eacp.monitor.ledger import Ledger
from eacp.monitor.output_rows import OutputRows
from eacp.monitor.reading import Reader
from eacp.monitor.row_labels import count_row_labels
from eacp.monitor.settings import MonitorSettings
from eacp.monitor.steps import divide
from eacp.monitor.tables import export_rows, find_rows
from eacp.monitor.text_rows import TextRows
from eacp.predict.cached_prediction import Calibrated

logger = logging.getLogger(__name__)


class News(NamedTuple):
    steps: list[tuple[DataRef, Path | None]]
    """The inputs of each, and a file of what else the record keeps of them."""
    unfinished: list[str]
    unreadable: list[str]


class Inbox(Protocol):
    @property
    def noun(self) -> str:
        """For what arrives, in the plural."""

    def look(self) -> News: ...

    def labels(self) -> Labelled: ...

    def to_audit(self, announced: Collection[int]) -> tuple[str, int | None]:
        """DATA for 'eacp predict' after an alert about these steps, if any are new, and its size if that is known."""


def open_inbox(settings: MonitorSettings, calibrated: Calibrated, ledger: Ledger) -> Inbox:
    if not settings.model:
        return Tables(settings, calibrated, ledger, OutputRows(calibrated.model, settings.tables))
    if calibrated.model.card().reads_text:
        return Tables(settings, calibrated, ledger, TextRows(calibrated.model, settings.tables))
    return Images(settings, calibrated, ledger)


def new_steps(inbox: Inbox) -> list[tuple[DataRef, Path | None]]:
    """What is new, for each step. A reference is stored, so there is none to all that the folder holds."""
    steps, unfinished, unreadable = inbox.look()
    if unfinished:
        logger.info("Left for the next run, as they seem to be still being written: %s", list_some(unfinished))
    if unreadable:
        warn(f"Passed over, as they cannot be read: {list_some(unreadable)}. Replace or remove them.")
    return steps


@dataclass(frozen=True)
class Images:
    settings: MonitorSettings
    calibrated: Calibrated
    ledger: Ledger
    noun = "images"

    def look(self) -> News:
        present, new, unfinished, unreadable = find_arrivals(self.settings.folder, self.settings.path, self.ledger)
        images = present.take(new)
        if self.settings.by_group:
            groups, names = groups_of_images(self.settings), images.row_names()
            if waiting := [name for name in names if name not in groups]:
                table = self.settings.labels_table() or self.settings.path / "labels.csv"
                warn(f"These images wait until {table} gives their groups: {list_some(waiting)}.")
            images = images.take([row for row, name in enumerate(names) if name in groups])
            images = replace(images, groups=[groups[name] for name in names if name in groups])
        return News([(data, None) for data in divide(images, self.settings.step_size)], unfinished, unreadable)

    def labels(self) -> Labelled:
        return count_labels(self.settings, self.ledger, self.calibrated.model.classes())

    def to_audit(self, announced: Collection[int]) -> tuple[str, int | None]:
        return str(self.settings.path), None


@dataclass(frozen=True)
class Tables:
    settings: MonitorSettings
    calibrated: Calibrated
    ledger: Ledger
    reader: Reader
    noun = "rows"

    def look(self) -> News:
        files, unfinished, unreadable = find_rows(self.settings, self.ledger, self.reader)
        return News([(self.reader.data(self.settings.folder, file), file) for file in files], unfinished, unreadable)

    def labels(self) -> Labelled:
        return count_row_labels(self.settings, self.ledger, self.calibrated.model.classes())

    def to_audit(self, announced: Collection[int]) -> tuple[str, int | None]:
        return export_rows(self.ledger, self.reader, announced, self.settings.tables)

"""Which rows a sheet was drawn from, and how. Each of its lines says so, as ids and paths return with other data."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eacp.conformal.arrays import Ints
from eacp.conformal.few_labels.drawing import MOST_ROWS_SHUFFLED, USUAL_SEEDS, batch_of, draw_rows, lie_at_start, reach
from eacp.conformal.outputs import Outputs
from eacp.data.inputs import InputSet
from eacp.data.saved import SavedSet
from eacp.store.index import key_of

COLUMN = "drawn_from"
CELL = re.compile(r"rows_([0-9a-f]{16}|[0-9a-f]{8})(?:_seed(\d{1,40}))?(?:_after(\d{1,9}))?")
# In the folders of sheets and their sets: a line for each draw, with the number of rows and the cell.
LOG, LOG_LINE = ".eacp-draws", re.compile(rf"^(\d{{1,8}}) ({CELL.pattern})$", re.MULTILINE)
MOST_LOGGED_TRIED = 100
# A batch is 8 hex digits that choose the draw, and 8 more that identify the rows, where those were known.
NUMBER_DIGITS, RELEASED_BATCH = 8, "0" * 8
FEWEST_IN_ORDER = 5


def identify(listing: InputSet | SavedSet) -> str:
    """The same for the same rows in any file or folder. Saved outputs get the draw that they have in Python."""
    if isinstance(listing, SavedSet):
        values = listing.values()
        number = batch_of(Outputs(lambda: [values], len(values), values.shape[1], listing.are_probabilities).summary)
        content = hashlib.sha256(np.ascontiguousarray(values, "<f4").data).hexdigest()
    else:
        content = key_of([listing.content(row) for row in range(len(listing))])
        number = int(content[:NUMBER_DIGITS], 16)
    return f"{number:08x}{key_of([content, listing.row_names()])[:8]}"


def identifies(batch: str) -> bool:
    return len(batch) > NUMBER_DIGITS


class Draw(NamedTuple):
    batch: str
    seed: int = 0
    start: int = 0
    """So many rows come before it, which an earlier sheet had."""

    @staticmethod
    def parse(cell: str) -> "Draw | None":
        found = CELL.fullmatch(cell.strip().lower())
        return Draw(found[1], int(found[2] or 0), int(found[3] or 0)) if found else None

    @staticmethod
    def fresh(batch: str, seed: int, n_rows: int, spent: Sequence[int]) -> "Draw":
        """Past the rows that were skipped among the spent ones too, whose sets hold every class."""
        order = Draw(batch, seed).order(n_rows)
        return Draw(batch, seed, reach(order, spent) if starts_with(order, spent) else 0)

    def __str__(self) -> str:
        return f"rows_{self.batch}" + f"_seed{self.seed}" * bool(self.seed) + f"_after{self.start}" * bool(self.start)

    def order(self, n_rows: int, spent: Sequence[int] = ()) -> Ints:
        rows = draw_rows(n_rows, n_rows, self.seed, batch=int(self.batch[:NUMBER_DIGITS], 16))[self.start :]
        return rows[~np.isin(rows, spent)]

    def is_of(self, batch: str) -> bool:
        return batch.startswith(self.batch)

    def contradicts(self, batch: str) -> bool:
        return identifies(batch) and identifies(self.batch) and batch != self.batch

    def log(self, folder: Path, n_rows: int) -> None:
        """So that its sets are kept, and its sheet is known again even without the column."""
        if (n_rows, self) not in logged(folder):
            with suppress(OSError), (folder / LOG).open("a", encoding="ascii") as file:
                file.write(f"{n_rows} {self}\n")


def logged(folder: Path) -> list[tuple[int, Draw]]:
    text = ""
    with suppress(OSError):
        text = (folder / LOG).read_text(encoding="ascii", errors="replace") if (folder / LOG).is_file() else ""
    return [(int(line[1]), draw) for line in LOG_LINE.finditer(text) if (draw := Draw.parse(line[2])) and int(line[1])]


def likely_draws(batch: str, n_rows: int, seed: int | None, folder: Path) -> Iterator[tuple[int, Draw]]:
    """For a sheet that does not name its own. Other rows' come first, as it is the safer mistake."""
    recent = logged(folder)[-MOST_LOGGED_TRIED:]
    yield from sorted(recent, key=lambda each: (not each[1].contradicts(batch), -each[1].start))
    for each in dict.fromkeys([seed or 0, *range(min(USUAL_SEEDS, MOST_ROWS_SHUFFLED // n_rows))]):
        yield from ((n_rows, Draw(batch, each)), (n_rows, Draw(RELEASED_BATCH, each)))


def starts_with(order: Ints, rows: Sequence[int]) -> bool:
    """Whether the rows are the first of this draw, perhaps with gaps, and not so by chance."""
    if len(rows) >= FEWEST_IN_ORDER and order[: len(rows)].tolist() == rows:
        return True
    return bool(np.isin(rows, order).all()) and lie_at_start(order, rows)

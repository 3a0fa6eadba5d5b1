"""How a stream's severity changes: ``gradual``, ``sudden``, or blocks such as ``1x20 5x10 fog:3x30``."""

import re
from bisect import bisect_right
from itertools import accumulate
from typing import NamedTuple

from eacp.data.corruptions import CATEGORIES, CORRUPTIONS
from eacp.errors import InputError, check_choice, suggest

MIXED = "mixed"
STANDARD_CORRUPTIONS = tuple(name for name in CORRUPTIONS if name not in CATEGORIES["extra"])
PAPER_SCHEDULES = {"gradual": "1x156 2x78 3x78 4x78 5x78 4x78 3x78 2x78 1x78", "sudden": "1x156 5x156 " * 2 + "1x156"}
BLOCK = re.compile(r"(?:(?P<corruption>[a-z_-]+):)?(?P<severity>[0-5])[x×](?P<batches>0*[1-9][0-9]{0,8})")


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

"""Feed the alarm with labels that come late, out of order, twice, or corrected."""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from eacp.conformal.few_labels.alarm import alarms
from eacp.monitor.labelling import LabelledRow, Tally
from eacp.monitor.ledger import Ledger

NOTE = "alarm"


class Count(NamedTuple):
    """The alarm's rate holds for one sequence that only grows, so a label keeps the place at which it first came."""

    running: dict[str, LabelledRow]
    """The labels since the last alarm, by their image's key."""
    spent: list[str]
    """The keys of those before."""
    low_steps: list[int]
    """The steps that alarms were about."""

    @staticmethod
    def read(ledger: Ledger) -> "Count":
        note = ledger.note(NOTE)
        running = {key: LabelledRow(*values) for key, values in note.get("running", {}).items()}
        return Count(running, note.get("spent", []), note.get("low_steps", []))

    def save(self, ledger: Ledger) -> None:
        ledger.keep_note(NOTE, self._asdict())

    def without(self, keys: Collection[str]) -> "Count":
        """For labels that were corrected to 'none of these', which are neither hits nor misses."""
        return self._replace(running={key: outcome for key, outcome in self.running.items() if key not in keys})

    def extended(self, outcomes: dict[str, LabelledRow], level: float) -> tuple["Count", dict[int, Tally]]:
        """With the labels as they stand now. If they sound the alarm, also the steps that it is about."""
        spent = set(self.spent)
        # A step's images may be sorted by class, and a run of hard ones is no fall. The keys are a random order.
        in_order = sorted(outcomes.keys() - spent, key=lambda key: (outcomes[key].step, key))
        running = self.running | {key: outcomes[key] for key in in_order}
        labels = list(running.values())
        stretches = alarms(np.array([label.covered for label in labels], bool), level)
        if not stretches:
            return self._replace(running=running), {}

        by_step = defaultdict(list)
        for label in labels:
            by_step[label.step].append(label)
        steps = sorted({labels[place].step for stretch in stretches for place in stretch})
        touched = {step: Tally.of(by_step[step]) for step in steps}
        # A fall can seem to start with the last labels of a sound step.
        low = {step: tally for step, tally in touched.items() if tally.coverage < level} or touched
        return Count({}, [*self.spent, *running], sorted({*self.low_steps, *low})), low

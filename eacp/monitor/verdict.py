"""Whether coverage is below the level: by the labels where they are enough to tell, and else by the estimate.

Labels raise an alert only through the alarm, which has a stated rate. Intervals say how things stand meanwhile.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Literal

from eacp.monitor.labelling import Labelled, Tally
from eacp.monitor.ledger import Step
from eacp.monitor.steps import ESTIMATE, UNFAMILIAR, WINDOW_ROWS, is_low

LOW_COVERAGE_EVENT = "eacp.coverage.low"
# Sound sets have two misses in a row every hundred images.
FEWEST_LABELS = 5
HOW_TO_CHECK = "Only labels can show that the sets hold: label a random few, as 'eacp monitor --sample' draws them."
IF_RANDOM = (
    "Only some rows have labels. Unless they are a random sample, this coverage is theirs alone, and the alarm's "
    "stated rate of false alarms does not hold."
)


@dataclass(frozen=True)
class MonitorVerdict:
    status: Literal["alert", "low", "unsure", "quiet"]
    basis: Literal["labels", "estimate"]
    message: str
    announced: list[Step] = field(default_factory=list)
    """The steps that an alert is about."""
    measured: dict[int, Tally] = field(default_factory=dict)
    """Those of them whose labels sounded the alarm."""

    @property
    def calls_for_action(self) -> bool:
        return self.status in ("alert", "low")


@dataclass(frozen=True)
class Observations:
    steps: list[Step]
    unjudged: list[Step]
    labelled: Labelled
    measured: dict[int, Tally]
    """The steps for which the alarm has sounded just now."""
    low_steps: Collection[int]
    """Those for which it ever has."""
    level: float
    is_certified: bool = False
    """If so the data is known to have shifted from calibration, and neither splitcp nor the outputs say anything."""
    noun: str = "images"


def judge(found: Observations) -> MonitorVerdict:
    verdict = _judge(found)
    if verdict.basis == "labels" and found.labelled.may_be_chosen:
        return replace(verdict, message=f"{verdict.message} {IF_RANDOM}")
    return verdict


def _judge(found: Observations) -> MonitorVerdict:
    """A step's estimate can raise an alert when the step is new, and its labels whenever they come."""
    measured, level = found.measured, found.level
    doubted = [step for step in found.unjudged if step.number not in measured and _is_doubted(step, found)]
    said = []
    if measured:
        said.append(f"{Tally.pool(measured).describe()} Coverage fell below {level:g}, in {name_steps(measured)}.")
    if doubted:
        lowest, where = min(step.metrics[ESTIMATE] for step in doubted), name_steps([step.number for step in doubted])
        said.append(f"splitcp's estimated coverage fell to {lowest:.2f}, below {level:g}, in {where}.")
    if not said:
        return _standing(found)
    announced = [step for step in found.steps if step.number in measured or step in doubted]
    return MonitorVerdict(
        "alert", "labels" if measured else "estimate", f"ALERT: {' '.join(said)}", announced, measured
    )


def _standing(found: Observations) -> MonitorVerdict:
    """How things stand when there is nothing new to announce."""
    by_labels, by_outputs = _by_labels(found), _by_outputs(found)
    if by_labels and by_labels.status == "low":
        return by_labels
    if by_outputs.status == "low":
        return by_outputs
    if found.labelled.unused:
        return MonitorVerdict(
            "unsure", "estimate", f"Unsure: the labels could not be used. Without them, {_figure(found)}."
        )
    if by_labels is None:
        return by_outputs
    # Labels of earlier steps do not answer a doubt about the last.
    is_stale = by_labels.status == "quiet" and found.steps[-1].number not in found.labelled.tallies
    return by_outputs if is_stale else by_labels


def _by_labels(found: Observations) -> MonitorVerdict | None:
    """None if they neither fall short of the level nor clearly reach it."""
    tallies, level = found.labelled.tallies, found.level
    doubt = None
    for stretch in latest_stretches(tallies):
        recent = Tally.pool({number: tallies[number] for number in stretch})
        seen, where, (low, high) = recent.describe(), name_steps(stretch), recent.interval
        if recent.coverage < level:
            below = f"{seen} That is below {level:g}, in {where}"
            if any(step in found.low_steps for step in (stretch if high < level else stretch[-1:])):
                return MonitorVerdict("low", "labels", f"Still low: {below}.")
            if recent.n >= FEWEST_LABELS or len(stretch) == len(tallies):
                doubt = f"Unsure: {below}, but not yet enough for the alarm. Label more {found.noun}."
        elif not found.is_certified and recent.n >= FEWEST_LABELS and recent.for_splitcp().interval[1] < level:
            doubt = doubt or f"Unsure: {seen} So the data has shifted, in {where}, though the method makes up for it."
        if low >= level:
            break
    else:
        return MonitorVerdict("unsure", "labels", doubt) if doubt else _overruled(found)
    if doubt:
        return MonitorVerdict("unsure", "labels", doubt)
    reached = f"{seen} That reaches {level:g}, in {where}"
    whole = Tally.pool(tallies)
    if (whole.coverage if found.is_certified else whole.worse.coverage) < level:
        return MonitorVerdict("quiet", "labels", f"Recovered: {reached}, though earlier steps fell short.")
    return MonitorVerdict("quiet", "labels", f"All quiet: {reached}.")


def _overruled(found: Observations) -> MonitorVerdict | None:
    """For a low estimate that the last step's own labels have answered."""
    latest = found.steps[-1] if found.steps else None
    if not latest or found.is_certified or not is_low(latest, found.level) or _is_doubted(latest, found):
        return None
    seen, estimate = found.labelled.tallies[latest.number].describe(), latest.metrics[ESTIMATE]
    outranks = f"That outranks the last step's estimate of {estimate:.2f}, and the level is {found.level:g}."
    return MonitorVerdict("quiet", "labels", f"All quiet: {seen} {outranks}")


def _by_outputs(found: Observations) -> MonitorVerdict:
    latest, level, figure = found.steps[-1] if found.steps else None, found.level, _figure(found)
    if found.is_certified:
        promise = f"the guarantee lasts only while the {found.noun} are like those that were certified."
        return MonitorVerdict("unsure", "estimate", f"Unsure: {promise} {HOW_TO_CHECK}")
    if latest is None or ESTIMATE not in latest.metrics:
        return MonitorVerdict("unsure", "estimate", f"Too few {found.noun} so far to judge a shift.")
    if _is_doubted(latest, found):
        return MonitorVerdict(
            "low", "estimate", f"Still low: as of the last step, {figure}, under the level of {level:g}."
        )
    if unfamiliar := {step.number for step in [*found.unjudged, latest] if step.metrics.get(UNFAMILIAR)}:
        sign = f"the model's outputs lie where calibration's did not, in {name_steps(unfamiliar)}, though {figure}."
        return MonitorVerdict("unsure", "estimate", f"Unsure: {sign} {HOW_TO_CHECK}")
    finding = f"No sign of shift in the model's outputs: {figure}, and the level is {level:g}."
    if UNFAMILIAR not in latest.metrics:
        finding += " Whether they lie where calibration's did could not be told."
    return MonitorVerdict("quiet", "estimate", f"{finding} {HOW_TO_CHECK}")


def _figure(found: Observations) -> str:
    estimate = found.steps[-1].metrics.get(ESTIMATE) if found.steps else None
    return (
        f"too few {found.noun} for an estimate"
        if estimate is None
        else f"splitcp's estimated coverage is {estimate:.2f}"
    )


def latest_stretches(steps: Collection[int]) -> list[list[int]]:
    """The last step, the last two, four and so on: few labels add up, and many old ones cannot hide a fresh fall."""
    numbers = sorted(steps)
    return [numbers[-(2**power) :] for power in range(math.ceil(math.log2(len(numbers))) + 1 if numbers else 0)]


def _is_doubted(step: Step, found: Observations) -> bool:
    """A low estimate stands, unless the step reaches the level with its unlabelled images at the interval's low end."""
    if found.is_certified or not is_low(step, found.level):
        return False
    if (tally := found.labelled.tallies.get(step.number)) is None:
        return True
    # Of the images that the estimate was made from, but for those that are known to belong to no class.
    outside = sum(number == step.number for number in found.labelled.of_no_class.values())
    share = tally.n / (max(step.metrics["n"], WINDOW_ROWS) - outside)
    return share * tally.worse.coverage + (1 - share) * tally.worse.interval[0] < found.level


def name_steps(numbers: Collection[int]) -> str:
    first, last = min(numbers), max(numbers)
    if len(numbers) == 1:
        return f"step {first}"
    return f"{'' if len(numbers) > last - first else f'{len(numbers):,} of '}steps {first} to {last}"

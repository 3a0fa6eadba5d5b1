"""Whether coverage is below the level: by the labels where they are enough to tell, and else by the estimate."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Literal

from eacp.predict.monitor.labelling import Labelled, Tally
from eacp.predict.monitor.ledger import Step
from eacp.predict.monitor.steps import ESTIMATE, WINDOW_ROWS, is_low

# Two misses in a row would pass the test, and sound sets have those every hundred images.
FEWEST_LABELS = 5


@dataclass(frozen=True)
class Verdict:
    status: Literal["alert", "low", "unsure", "quiet"]
    basis: Literal["labels", "estimate"]
    message: str
    announced: list[Step] = field(default_factory=list)
    """The steps that an alert is about."""
    measured: dict[int, Tally] = field(default_factory=dict)
    """Those of them that labels show to be low."""


def judge(
    steps: list[Step], unjudged: list[Step], labelled: Labelled, measured_before: Collection[int], level: float
) -> Verdict:
    """A step can raise one alert by its estimate, when it is new, and one by its labels, whenever they come."""
    measured = _shown_low({n: tally for n, tally in labelled.tallies.items() if n not in measured_before}, level)
    doubted = [step for step in unjudged if step.number not in measured and _is_doubted(step, labelled, level)]
    findings = []
    if measured:
        findings.append(f"{Tally.pool(measured).describe()} That is below {level:g}, in {_name(measured)}.")
    if doubted:
        lowest, where = min(step.metrics[ESTIMATE] for step in doubted), _name([step.number for step in doubted])
        findings.append(f"splitcp's estimated coverage fell to {lowest:.2f}, below {level:g}, in {where}.")
    if not findings:
        return _standing(steps[-1] if steps else None, labelled, level)
    announced = [step for step in steps if step.number in measured or step in doubted]
    return Verdict("alert", "labels" if measured else "estimate", f"ALERT: {' '.join(findings)}", announced, measured)


def _standing(latest: Step | None, labelled: Labelled, level: float) -> Verdict:
    """How things stand when there is nothing new to announce."""
    numbers, tallies = sorted(labelled.tallies), labelled.tallies
    recent, where, wanting = None, "", None
    for stretch, recent in _look_back(numbers, tallies):
        where = _name(stretch)
        if _is_clearly_low(recent, level):
            return Verdict("low", "labels", f"Still low: {recent.describe()} That is below {level:g}, in {where}.")
        if recent.worse < level and (recent.n >= FEWEST_LABELS or stretch == numbers):
            wanting = f"{recent.describe()} That is below {level:g}, in {where}, but may be chance. Label more images."
        if recent.worse_interval[0] >= level:
            break

    estimate = latest.metrics.get(ESTIMATE) if latest else None
    figure = "too few images for an estimate" if estimate is None else f"splitcp's estimated coverage is {estimate:.2f}"
    if latest and _is_doubted(latest, labelled, level):
        return Verdict("low", "estimate", f"Still low: as of the last step, {figure}, under the level of {level:g}.")
    if labelled.unused:
        return Verdict("unsure", "estimate", f"Unsure: the labels could not be used. Without them, {figure}.")
    if wanting:
        return Verdict("unsure", "labels", f"Unsure: {wanting}")
    if recent and Tally.pool(tallies).worse < level:
        found = f"{recent.describe()} That reaches {level:g}, in {where}, though earlier steps fell short."
        return Verdict("quiet", "labels", f"Recovered: {found}")
    if latest and is_low(latest, level):
        found = f"{tallies[latest.number].describe()} That outranks the last step's estimate of {estimate:.2f}"
        return Verdict("quiet", "labels", f"All quiet: {found}, and the level is {level:g}.")
    if estimate is None:
        return Verdict("unsure", "estimate", "Too few images so far to judge a shift.")
    return Verdict("quiet", "estimate", f"All quiet: {figure}, and the level is {level:g}.")


def _shown_low(tallies: dict[int, Tally], level: float) -> dict[int, Tally]:
    """The steps whose labels are clearly low, alone or with those just before."""
    low: dict[int, Tally] = {}
    rest = []
    for number in sorted(tallies):
        rest.append(number)
        for stretch, pooled in _look_back(rest, tallies):
            if _is_clearly_low(pooled, level):
                low |= {each: tallies[each] for each in stretch}
                del rest[-len(stretch) :]
                break
            if pooled.worse_interval[0] >= level:
                break
    return low


def _look_back(numbers: list[int], tallies: dict[int, Tally]) -> Iterator[tuple[list[int], Tally]]:
    """The last step, the last two, four and so on: few labels add up, and many old ones cannot hide a fresh fall."""
    for power in range(math.ceil(math.log2(len(numbers))) + 1 if numbers else 0):
        stretch = numbers[-(2**power) :]
        yield stretch, Tally.pool({number: tallies[number] for number in stretch})


def _is_clearly_low(tally: Tally, level: float) -> bool:
    return tally.n >= FEWEST_LABELS and tally.worse_interval[1] < level


def _is_doubted(step: Step, labelled: Labelled, level: float) -> bool:
    """A low estimate stands, unless the step reaches the level with its unlabelled images at the interval's low end."""
    if not is_low(step, level) or (tally := labelled.tallies.get(step.number)) is None:
        return is_low(step, level)
    share = tally.n / max(step.metrics["n"], WINDOW_ROWS)  # of the images that the estimate was made from
    return share * tally.worse + (1 - share) * tally.worse_interval[0] < level


def _name(numbers: Collection[int]) -> str:
    first, last = min(numbers), max(numbers)
    if len(numbers) == 1:
        return f"step {first}"
    return f"{'' if len(numbers) > last - first else f'{len(numbers):,} of '}steps {first} to {last}"

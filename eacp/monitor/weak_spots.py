"""What labels show beyond the mean coverage: a class or group that is let down, and errors among accepted rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from eacp.conformal.classes.names import group
from eacp.conformal.few_labels.triage import Limit
from eacp.conformal.sets.breakdown import Breakdown, is_beyond_luck
from eacp.errors import list_some, printable
from eacp.monitor.labelling import Checked, Labelled
from eacp.monitor.verdict import IF_RANDOM, MonitorVerdict, latest_stretches, name_steps


def scrutinise(
    verdict: MonitorVerdict, labelled: Labelled, alpha: float, class_names: Sequence[str], limit: Limit | None
) -> MonitorVerdict:
    """Too many errors break what the user asked for. A class that falls short is named, but no mean promised more."""
    short = [
        *_name_short(labelled.rows, alpha, "class", lambda row: class_names[row.label]),
        *_name_short(labelled.rows, alpha, "group", lambda row: row.group),
    ]
    excess = _find_excess(labelled.rows, limit) if limit else None
    if not short and not excess:
        return verdict
    said = verdict.message.removesuffix(f" {IF_RANDOM}").replace("All quiet:", "On the whole,", 1)
    after = [*short, *[IF_RANDOM] * labelled.may_be_chosen]
    if excess and not verdict.calls_for_action:
        return MonitorVerdict("low", "labels", " ".join([excess, said, *after]))
    return replace(verdict, message=" ".join(filter(None, [said, excess, *after])))


def error_metrics(rows: Sequence[Checked]) -> dict[int, dict[str, float]]:
    """For each step that has accepted rows with labels."""
    accepted = [row for row in rows if row.is_right is not None]
    return {
        step: {
            "n_accepted_labelled": len(places),
            "accepted_error": sum(not accepted[place].is_right for place in places) / len(places),
        }
        for step, places in group([(row.step, place) for place, row in enumerate(accepted)]).items()
    }


def describe_errors(rows: Sequence[Checked]) -> str | None:
    if not (right := [row.is_right for row in rows if row.is_right is not None]):
        return None
    wrong = right.count(False)
    return f"{wrong:,} of the {len(right):,} accepted predictions that have labels are wrong ({wrong / len(right):.1%})"


def _find_excess(rows: Sequence[Checked], limit: Limit) -> str | None:
    stretches = _look_back([row for row in rows if row.is_right is not None])
    for steps, some in stretches:
        right, nothing = np.array([row.is_right for row in some]), np.zeros(len(some), np.int64)
        if is_beyond_luck(Breakdown.of(limit.max_error, [""], nothing, right, nothing).p_values, len(stretches))[0]:
            return (
                f"Too many errors: in {name_steps(steps)}, {describe_errors(some)}. That is above the limit of "
                f"{100 * limit.max_error:.4g}% by more than luck explains, so review the accepted rows too."
            )
    return None


def _name_short(
    rows: Sequence[Checked], alpha: float, kind: str, name_of: Callable[[Checked], str | None]
) -> Iterator[str]:
    """Each by the latest steps that show it."""
    tables = []
    for steps, some in _look_back([row for row in rows if name_of(row) is not None]):
        names, members = np.unique([str(name_of(row)) for row in some], return_inverse=True)
        covered, sizes = np.array([(row.covered, row.size) for row in some]).T
        tables.append((steps, Breakdown.of(alpha, names.tolist(), members, covered, sizes)))
    # A single class or group is the mean, which the alarm watches.
    if not tables or len(tables[-1][1]) < 2:
        return
    looked_at = sum(len(table) for _, table in tables)
    short = {row.name: (row, steps) for steps, table in tables[::-1] for row in table.rows(looked_at) if row.is_short}
    found = [
        f"{kind} '{printable(str(row.name)[:80])}' ({row.coverage:.2f} of {row.n:,} labelled, in {name_steps(steps)})"
        for row, steps in sorted(short.values(), key=lambda pair: pair[0].coverage)
    ]
    if found:
        yield f"Covered less than the target of {1 - alpha:g}, by more than luck explains: {list_some(found)}."


def _look_back(rows: Sequence[Checked]) -> list[tuple[list[int], list[Checked]]]:
    stretches = latest_stretches({row.step for row in rows})
    return [(steps, [row for row in rows if row.step >= steps[0]]) for steps in stretches]

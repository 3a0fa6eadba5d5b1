"""The classes and groups that a mean coverage hides, and the sets that are empty, in words."""

from collections.abc import Iterator
from typing import NamedTuple

from eacp.conformal.sets.breakdown import Coverage, count_looked_at, is_beyond_luck
from eacp.conformal.sets.metrics import describe_empty
from eacp.errors import list_some, printable, setting, spell_settings
from eacp.experiment.results import KINDS, Result, short_names, shorten
from eacp.report.grouping import distinct, grouped, having
from eacp.report.marks import falls_short, target_text

MOST_LINES, LONGEST_NAME = 6, 40


class Short(NamedTuple):
    """The worst class or group of a result, and how many of its kind are short there."""

    result: Result
    kind: str
    worst: Coverage
    number: int


class Scrutiny:
    """Of a whole run, so that luck gets one chance in twenty to name anything, however large the grid."""

    def __init__(self, results: list[Result]) -> None:
        self.results = results
        self.looked_at = count_looked_at(table for result in results for table in result.tables.values())
        self._models = short_names(distinct(result.cell.model for result in results), LONGEST_NAME)
        self._shifts = short_names(distinct(result.cell.shift for result in results), LONGEST_NAME)

    def count_short(self, result: Result, kind: str) -> int:
        return int(is_beyond_luck(result.tables[kind].p_values, self.looked_at).sum())

    def count_rare(self, result: Result, kind: str) -> int:
        """Those that could not be found short even if none of their rows were covered."""
        return int((~result.tables[kind].can_show(1 - result.cell.alpha, self.looked_at)).sum())

    def shorts(self, results: list[Result]) -> list[Short]:
        """The worst first."""
        found = [
            Short(result, kind, table.rows(self.looked_at, 1)[0], number)
            for result in results
            for kind, table in result.tables.items()
            if (number := self.count_short(result, kind))
        ]
        return sorted(found, key=lambda short: (short.worst.coverage, -short.worst.n))

    def describe(self, results: list[Result], subject: str, *, with_model: bool = True) -> str:
        """Of one method's results, or empty. It names the worst of each kind, and the worst that a good mean hides."""
        if not (shorts := self.shorts(results)):
            return ""
        hidden = [short for short in shorts if not falls_short(short.result)]
        firsts = [each[0] for each in grouped(shorts, lambda short: short.kind).values()] + hidden[:1]
        named = [short for short in shorts if any(short is first for first in firsts)]
        texts = [self._name(short, with_model=with_model) for short in named]
        listed = " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))
        total, cases = sum(short.number for short in shorts), len({short.result.cell for short in shorts})
        rest = f" There are {total:,} such shortfalls" + f", in {cases:,} cases" * (cases > 1) + "."
        return f"{subject} covers {listed}: below the target by more than luck explains." + rest * (total > len(named))

    def lines(self) -> list[str]:
        """One for each method, first those that seem to be on target, and then what to do."""
        methods = grouped(self.results, lambda result: (result.cell.column, result.cell.alpha))
        several = len({alpha for _, alpha in methods}) > 1
        ordered = sorted(methods.items(), key=lambda each: (each[1][0].sees_labels, falls_short(*each[1])))
        subjects = {
            shorten(method, LONGEST_NAME) + f" at a target of {target_text(alpha)}" * several: results
            for (method, alpha), results in ordered
        }
        found = {subject: line for subject, each in subjects.items() if (line := self.describe(each, subject))}
        lines = [*found.values()][:MOST_LINES]
        if rest := [*found][MOST_LINES:]:
            lines.append(f"The report has the same of {list_some(rest)}.")
        return lines + list(self.remedies())

    def remedies(self) -> Iterator[str]:
        for kind in KINDS:
            tried = any(result.settings.get(f"by_{kind}") and result.cell.budget for result in self.results)
            if not tried and any(self.count_short(each, kind) for each in self.results if kind in each.tables):
                how = f"{setting('method', 'certified')} with {setting(f'by_{kind}')}"
                yield spell_settings(f"With about 1/α labels for each {kind}, {how} gives each a guarantee.")

    def _name(self, short: Short, *, with_model: bool) -> str:
        worst, result = short.worst, short.result
        hits = f"{worst.coverage:.1%}" if result.cell.budget else f"{round(worst.coverage * worst.n):,}"
        model = f" ({self._models[result.cell.model]})" * (with_model and len(self._models) > 1)
        shift = self._shifts[result.cell.shift]
        return f"{label(short.kind, worst.name)} in {hits} of its {worst.n:,} rows on {shift}{model}"


def label(kind: str, name: object) -> str:
    return f"{kind} '{tidy(name, LONGEST_NAME)}'"


def tidy(name: object, most: int) -> str:
    """On one line, and by its start."""
    text = printable(str(name)).replace("\n", r"\n")
    return text if len(text) <= most else text[: most - 1] + "…"


def empty_lines(results: list[Result]) -> list[str]:
    """The worst case, and which other methods have one."""
    found = [(result, note) for result in having("empty_share", results) if (note := _describe_empty(result))]
    if not found:
        return []
    worst, note = max(found, key=lambda each: each[0].metrics["empty_share"])
    cell = worst.cell
    model = f" ({shorten(cell.model, LONGEST_NAME)})" * (len({result.cell.model for result in results}) > 1)
    methods = list_some(distinct(result.cell.column for result, _ in found))
    rest = f" Many are empty in {len(found):,} results, of {methods}." * (len(found) > 1)
    return [f"With {cell.column} on {shorten(cell.shift, LONGEST_NAME)}{model}, {note}{rest}"]


def _describe_empty(result: Result) -> str | None:
    """An empty set is the right one for a row of no class, so those alone bring no note."""
    metrics, alpha = result.metrics, result.cell.alpha
    share, n = metrics["empty_share"], metrics.get("n", 0)
    others = round(n - metrics.get("n_none", 0))
    among_others = (share * n - metrics.get("n_none_empty", 0)) / max(others, 1)
    remedy = spell_settings(setting("non_empty"))
    return describe_empty(among_others, others, alpha, "") and describe_empty(share, int(n), alpha, remedy)

"""What a run says of its options for decisions: thresholds by class or group, no empty sets, and triage."""

from collections import Counter
from collections.abc import Iterator

from eacp.adaptation import FROZEN
from eacp.conformal.quantile import ALPHA_SLACK
from eacp.errors import list_some
from eacp.experiment.measures.shortages import POOLED, UNBOUNDED
from eacp.experiment.results import Findings, Result, StudyRow, shorten
from eacp.report.grouping import grouped
from eacp.report.marks import DRAWS_NOTE, target_text
from eacp.report.tables.studies import made_on_the_fly
from eacp.report.tables.table import ReportTable, TableCell, as_markdown, headings, method_entry, shift_entry

OPTIONS = {
    "by_class": "a threshold for each class",
    "by_group": "a threshold for each group",
    "non_empty": "an empty set gets its likeliest class",
}
MOST_SHORTAGES, MOST_OPEN_ROWS = 6, 24


def option_lines(results: list[Result]) -> list[str]:
    """One, if any option changed the sets."""
    used = [f"{text} ({name})" for name, text in OPTIONS.items() if any(each.settings.get(name) for each in results)]
    return [f"In every result: {'; '.join(used)}."] * bool(used)


def shortage_lines(results: list[Result]) -> list[str]:
    """The run's one warning of classes or groups that lack labels, with a line for each method that they concern."""
    if not (short := _short(results)):
        return []
    kind, kinds = _kind(short[0])
    has_alphas = len({result.cell.alpha for result in results}) > 1
    cases = Counter((result.cell.column, result.cell.alpha) for result in results)
    lines = []
    for (column, alpha), each in grouped(short, lambda result: (result.cell.column, result.cell.alpha)).items():
        shares: dict[str, float] = {}
        for name, share in (pair for result in each for pair in _shares(result).items()):
            shares[name] = shares.get(name, 0) + share / len(each)
        names = list_some([shorten(name, 40) for name in sorted(shares, key=lambda name: -shares[name])], 8)
        where = f", in {len(each):,} of {cases[column, alpha]:,} cases" * (cases[column, alpha] > 1)
        varies = " (not all of them every time)" * (min(shares.values()) < 1 - 1e-9)
        lines.append(
            f"{column}{f' at α = {alpha:g}' * has_alphas}{where}: {kinds if len(shares) > 1 else kind} {names}{varies}."
        )
    rest = len(lines[MOST_SHORTAGES:])
    return [
        f"Some {kinds} have too few labels for a threshold of their own.",
        *lines[:MOST_SHORTAGES],
        *[f"The report's table has {rest:,} more."] * bool(rest),
        f"{_outcomes(short)} Label more rows: each {kind} needs about 1/α, or more with a confidence.",
    ]


def shortage_tables(results: list[Result]) -> Iterator[ReportTable]:
    def names(result: Result, key: str) -> TableCell:
        shares = result.breakdown.get(key, {})
        texts = [shorten(name, 40) + f" ({share:.0%})" * (share < 1) for name, share in shares.items()]
        # A bare index would read as a count.
        return TableCell(f"{_kind(result)[len(texts) > 1]} {list_some(texts, 12)}" if texts else None)

    if not (short := _short(results)):
        return
    body = [
        [
            TableCell(result.cell.model),
            shift_entry(result.cell.shift, result.on_the_fly),
            TableCell(target_text(result.cell.alpha)),
            method_entry(result.cell.column, result.sees_labels),
            names(result, POOLED),
            names(result, UNBOUNDED),
        ]
        for result in short
    ]
    header = headings("model", "shift", "target", "method", "share a threshold", "have none")
    remarks = [_outcomes(short)]
    remarks += ["(n%) in that share of the draws of labels"] * any(result.cell.budget for result in short)
    title = f"The {_kind(short[0])[1]} without a threshold of their own"
    yield ReportTable("shortages", title, header, body, keys=4, remarks=remarks, is_detail=len(body) > MOST_OPEN_ROWS)


def triage_tables(rows: list[StudyRow], on_the_fly: set[str]) -> Iterator[ReportTable]:
    if not rows:
        return
    limit, confidence = rows[0]["max_error"], rows[0]["error_confidence"]
    body = [
        [
            TableCell(row["model"]),
            shift_entry(row["shift"], row["shift"] in on_the_fly),
            TableCell(basis_of(row), remark="shifted" * bool(row.get("signs_of_shift"))),
            TableCell(row["accepted_share"], ".2f", row.get("accepted_share_sd"), spread_note=DRAWS_NOTE),
            _error(row),
            TableCell(row.get("over_limit_share"), ".2f"),
        ]
        for row in rows
    ]
    header = headings("model", "shift", "with", "accepted", "error", "draws over")
    has_budgets = any(row["budget"] for row in rows)
    notes = {
        "error: measured, on the accepted rows. Accepting a row of no class is an error": any(
            "accepted_error" in row for row in rows
        ),
        "no labels: the frozen model, by the calibration rows. The limit holds only if nothing has shifted": True,
        "shifted: the outputs show signs of shift, so the limit may not hold. A shift need leave none": any(
            row.get("signs_of_shift") for row in rows
        ),
        "n labels: a guarantee under any shift. Figures are over the draws of those labels, on the other rows": (
            has_budgets
        ),
        f"draws over: the share that broke the limit. In the long run it is at most {1 - confidence:.4g}": has_budgets,
        "With labels, the error is of all draws together. It can be over the limit where few draws accept any": any(
            row["budget"] and _error(row).remark == "over" for row in rows
        ),
        "For a guarantee under any shift, add the method certified, with a budget of about 150": not has_budgets,
        "Where nothing is accepted, label more rows, allow more errors, or lower the confidence": any(
            not row["accepted_share"] for row in rows
        ),
    }
    kept = slice(None if has_budgets else -1)
    yield ReportTable(
        "triage",
        f"Triage with a limit of {limit:g} on the error, at a confidence of {confidence:g}",
        header[kept],
        [line[kept] for line in body],
        keys=3,
        remarks=[note for note, applies in notes.items() if applies],
        is_detail=len(body) > 2 * MOST_OPEN_ROWS,
    )


def decision_tables(findings: Findings) -> Iterator[ReportTable]:
    yield from triage_tables(findings.studies.get("triage", []), made_on_the_fly(findings))
    yield from shortage_tables(findings.results)


def decision_markdown(findings: Findings) -> str:
    """For the dashboard, to follow the main tables."""
    lines = [f"{line}\n".replace("_", "\\_") for line in option_lines(findings.results)]
    return "".join(f"\n{part}" for part in (*lines, *map(as_markdown, decision_tables(findings))))


def basis_of(row: StudyRow) -> str:
    """What a row of triage had to go on."""
    labels = f"{row['budget'] or 'no'} labels"
    return labels if row["adapter"] == FROZEN else f"{row['adapter']}, {labels}"


def _error(row: StudyRow) -> TableCell:
    if (error := row.get("accepted_error")) is None:
        return TableCell(remark="unknown" * bool(row["accepted_share"]))
    return TableCell(error, remark="over" * (error > row["max_error"] + ALPHA_SLACK))


def _short(results: list[Result]) -> list[Result]:
    return [result for result in results if _shares(result)]


def _shares(result: Result) -> dict[str, float]:
    pooled, unbounded = (result.breakdown.get(key, {}) for key in (POOLED, UNBOUNDED))
    return {name: pooled.get(name, 0) + unbounded.get(name, 0) for name in pooled | unbounded}


def _kind(result: Result) -> tuple[str, str]:
    return ("class", "classes") if result.settings.get("by_class") else ("group", "groups")


def _outcomes(short: list[Result]) -> str:
    everything = "every set holds them" if short[0].settings.get("by_class") else "their sets hold every class"
    outcomes = {
        POOLED: "Those that share a threshold have no guarantee of their own.",
        UNBOUNDED: f"Where they are too few even to share one, {everything}.",
    }
    return " ".join(text for key, text in outcomes.items() if any(key in result.breakdown for result in short))

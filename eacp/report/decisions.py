"""What a run says of its options for decisions: thresholds by class or group, no empty sets, and triage."""

from collections import Counter
from collections.abc import Iterator

from eacp.adaptation import FROZEN
from eacp.conformal.quantile import ALPHA_SLACK
from eacp.errors import list_some
from eacp.experiment.measures.shortages import POOLED, UNBOUNDED
from eacp.experiment.results import Findings, Result, StudyRow, shorten
from eacp.report.grouping import applying, grouped, study_rows
from eacp.report.marks import DRAWS_NOTE
from eacp.report.tables import results as of_results
from eacp.report.tables.studies import place_of
from eacp.report.tables.table import ReportTable, TableCell, as_markdown, table_of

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
    if not (short := [*filter(_shares, results)]):
        return []
    kind, kinds = _kind(short[0])
    has_alphas = len({result.cell.alpha for result in results}) > 1
    lines = []
    for (column, alpha), own in grouped(short, lambda result: (result.cell.column, result.cell.alpha)).items():
        names = [name for name, _ in sum(map(_shares, own), Counter[str]()).most_common()]
        listed = list_some([shorten(name, 40) for name in names], 8)
        lines.append(f"{column}{f' at α = {alpha:g}' * has_alphas}: {kinds if names[1:] else kind} {listed}.")
    return [
        f"Some {kinds} have too few labels for a threshold of their own.",
        *lines[:MOST_SHORTAGES],
        *["The report's table has every case."] * (len(short) > 1),
        f"{_outcomes(short)} Label more rows: each {kind} needs about 1/α, or more with a confidence.",
    ]


def shortage_tables(results: list[Result]) -> Iterator[ReportTable]:
    def names(result: Result, key: str) -> TableCell:
        shares = result.breakdown.get(key, {})
        texts = [shorten(name, 40) + f" ({share:.0%})" * (share < 1) for name, share in shares.items()]
        # A bare index would read as a count.
        return TableCell(f"{_kind(result)[len(texts) > 1]} {list_some(texts, 12)}" if texts else None)

    if not (short := [*filter(_shares, results)]):
        return
    columns = {"share a threshold": POOLED, "have none": UNBOUNDED}
    lines = [
        {**of_results.place_of(each), **{label: names(each, key) for label, key in columns.items()}} for each in short
    ]
    remarks = [_outcomes(short)]
    remarks += ["(n%) in that share of the draws of labels"] * any(result.cell.budget for result in short)
    title = f"The {_kind(short[0])[1]} without a threshold of their own"
    yield from table_of("shortages", title, lines, 4, remarks, most_open=MOST_OPEN_ROWS)


def triage_tables(rows: list[StudyRow]) -> Iterator[ReportTable]:
    if not rows:
        return
    limit, confidence = rows[0]["max_error"], rows[0]["error_confidence"]
    has_budgets = any(row["budget"] for row in rows)
    lines = [
        {
            **place_of(row),
            "with": TableCell(basis_of(row), remark="shifted" * bool(row.get("signs_of_shift"))),
            "accepted": TableCell(row["accepted_share"], ".2f", row.get("accepted_share_sd"), spread_note=DRAWS_NOTE),
            "error": _error(row),
            **({"draws over": TableCell(row.get("over_limit_share"), ".2f")} if has_budgets else {}),
        }
        for row in rows
    ]
    notes = {
        "error: measured, on the accepted rows. Accepting a row of no class is an error": any(
            "accepted_error" in row for row in rows
        ),
        "no labels: the frozen model, by the calibration rows. The limit holds only if nothing has shifted": True,
        "shifted: the outputs show signs of shift, so nothing shows that the limit holds. A shift need leave none": any(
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
    title = f"Triage with a limit of {limit:g} on the error, at a confidence of {confidence:g}"
    yield from table_of("triage", title, lines, 3, applying(notes), most_open=2 * MOST_OPEN_ROWS)


def decision_markdown(findings: Findings) -> str:
    """For the dashboard, to follow the main tables."""
    lines = [f"{line}\n".replace("_", "\\_") for line in option_lines(findings.results)]
    tables = (*triage_tables(study_rows(findings, "triage")), *shortage_tables(findings.results))
    return "".join(f"\n{part}" for part in (*lines, *map(as_markdown, tables)))


def basis_of(row: StudyRow) -> str:
    """What a row of triage had to go on."""
    labels = f"{row['budget'] or 'no'} labels"
    return labels if row["adapter"] == FROZEN else f"{row['adapter']}, {labels}"


def _error(row: StudyRow) -> TableCell:
    if (error := row.get("accepted_error")) is None:
        return TableCell(remark="unknown" * bool(row["accepted_share"]))
    return TableCell(error, remark="over" * (error > row["max_error"] + ALPHA_SLACK))


def _shares(result: Result) -> Counter[str]:
    """For each class or group, the share of the draws of labels that left it without a threshold of its own."""
    return Counter(result.breakdown.get(POOLED)) + Counter(result.breakdown.get(UNBOUNDED))


def _kind(result: Result) -> tuple[str, str]:
    return ("class", "classes") if result.settings.get("by_class") else ("group", "groups")


def _outcomes(short: list[Result]) -> str:
    everything = "every set holds them" if short[0].settings.get("by_class") else "their sets hold every class"
    outcomes = {
        POOLED: "Those that share a threshold have no guarantee of their own.",
        UNBOUNDED: f"Where they are too few even to share one, {everything}.",
    }
    return " ".join(text for key, text in outcomes.items() if any(key in result.breakdown for result in short))

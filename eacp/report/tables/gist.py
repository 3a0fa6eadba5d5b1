"""The gist of each study, for the terminal. The report has the rest."""

from collections.abc import Iterator
from dataclasses import replace

from rich.console import RenderableType
from rich.table import Column
from rich.text import Text

from eacp.experiment.results import Findings, short_names
from eacp.report.grouping import distinct
from eacp.report.tables.studies import made_on_the_fly, scaling_tables, temperature_tables, uncertainty_tables
from eacp.report.tables.table import Table
from eacp.report.tables.terminal import plain_table

MOST_ROWS = 24


def terminal_studies(findings: Findings, width: int) -> Iterator[RenderableType]:
    on_the_fly = made_on_the_fly(findings)
    if matched := [row for row in findings.studies.get("beta", []) if row["matched"]]:
        yield Text()
        for power in distinct(row["power"] for row in matched):
            gaps = [row["coverage"] - row["target"] for row in matched if row["power"] == power]
            yield Text(
                f"With β = 1 − α and power {power:g}, coverage − target is {min(gaps):+.3f} to {max(gaps):+.3f}."
            )
    builders = {"scaling": scaling_tables, "uncertainty": uncertainty_tables, "temperature": temperature_tables}
    for study, build in builders.items():
        if rows := findings.studies.get(study):
            table = next(build(rows, on_the_fly))
            if study == "temperature":
                coverages = [row for row in table.rows if row[3].value == "coverage"]
                table = replace(table, title="Coverage at each temperature T", rows=coverages)
            yield from _show(table, width)


def _show(table: Table, width: int) -> Iterator[RenderableType]:
    """A naming column that never changes goes into the title, to leave room for the figures."""
    constant = [at for at in range(table.keys - 1) if len({row[at] for row in table.rows}) == 1]
    common = [
        "target " * (table.header[at].value == "target") + table.text(table.rows[0][at])
        for at in constant
        if table.header[at].value != "quantity"
    ]
    kept = [at for at in range(len(table.header)) if at not in constant]
    body = table.body()[:MOST_ROWS]
    names = short_names([row[at] for row in body for at in kept if at < table.keys], max(16, width // 4))
    shown = plain_table(
        *(
            Column(Text(table.text(table.header[at])), overflow="fold")
            if at < table.keys
            else Column(Text(table.text(table.header[at])), justify="right", no_wrap=True)
            for at in kept
        )
    )
    for row in body:
        shown.add_row(*(Text(names.get(row[at], row[at])) for at in kept))
    yield from (Text(), Text(table.title + f" ({', '.join(common)})" * bool(common), style="bold"), shown)
    rest = len(table.rows) - len(body)
    if notes := [f"{rest:,} more rows are in the report"] * bool(rest) + table.notes():
        yield Text("\n".join(notes), style="dim")

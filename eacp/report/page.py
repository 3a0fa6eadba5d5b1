"""A run's report: its sections, and one HTML file of them that needs neither the network nor JavaScript."""

import base64
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from eacp.experiment.results import Findings, shorten
from eacp.report.answer import answers
from eacp.report.caveats import caveats, harms
from eacp.report.decisions import option_lines, shortage_lines, shortage_tables, triage_tables
from eacp.report.figures import studies as study_charts
from eacp.report.figures.accepting import error_charts
from eacp.report.figures.canvas import Chart
from eacp.report.figures.severity import severity_charts, stream_charts
from eacp.report.figures.tradeoff import architecture_charts, tradeoff_charts
from eacp.report.grouping import by_model, grouped, is_stream, study_rows
from eacp.report.marks import Mark, target_text
from eacp.report.palette import style_of
from eacp.report.tables import results as tables
from eacp.report.tables import studies as study_tables
from eacp.report.tables.candidates import candidate_tables
from eacp.report.tables.classes import class_tables
from eacp.report.tables.table import ReportTable
from eacp.report.uneven import Scrutiny, empty_lines

# The page is made after every run, so its cost must have a bound.
MOST_CHARTS_IN_A_SECTION = 12
MOST_ROWS_IN_A_TABLE = 2000
STUDIES = {
    "beta": ("Choice of β", study_tables.beta_tables, study_charts.beta_charts),
    "scaling": ("Scaling", study_tables.scaling_tables, study_charts.scaling_charts),
    "uncertainty": ("Uncertainty", study_tables.uncertainty_tables, study_charts.uncertainty_charts),
    "temperature": ("Temperature", study_tables.temperature_tables, study_charts.temperature_charts),
}


class Section(NamedTuple):
    title: str
    tables: list[ReportTable]
    charts: list[Chart]


def sections_of(findings: Findings) -> list[Section]:
    """Those that have something to show. The page and the exported files both follow this."""
    sections = (Section(title, list(tables), list(charts)) for title, tables, charts in _all_sections(findings))
    return [section for section in sections if section.tables or section.charts]


def _all_sections(findings: Findings) -> Iterator[tuple[str, Iterable[ReportTable], Iterable[Chart]]]:
    results = findings.results
    shifts = [result for result in results if not is_stream(result)]
    yield "Which model should ship?", candidate_tables(results), ()
    yield "Summary", tables.summary_tables(results), ()
    yield "Shifts", tables.shift_tables(shifts), ()
    yield "Streams", tables.stream_tables(results), stream_charts(results)
    yield "Classes and groups", class_tables(results), ()
    yield "Rows of no class", tables.none_tables(results), ()
    yield "Severity", (), severity_charts(shifts)
    yield "Coverage and size", (), tradeoff_charts(results)
    yield "Architectures", (), architecture_charts(shifts, findings.parameters)
    yield "Against the oracle", tables.oracle_tables(results), ()
    curves, triage = (study_rows(findings, name) for name in ("errors", "triage"))
    yield "Too few labels", shortage_tables(results), ()
    yield "Accept or review", triage_tables(triage), error_charts(curves, triage)
    yield "What a label is worth", (), study_charts.labels_charts(study_rows(findings, "labels"))
    for study, (title, tables_of, charts_of) in STUDIES.items():
        rows = study_rows(findings, study)
        yield title, tables_of(rows), charts_of(rows)
    yield "Settings", tables.settings_tables(results), ()


def render_page(findings: Findings, sections: list[Section] | None = None) -> str:
    """Whoever wants one of its pictures too passes the sections, and nothing is drawn twice."""
    results = findings.results
    environment = Environment(
        loader=PackageLoader("eacp.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"shorten": shorten, "png": _png, "width": _width, "target": target_text}
    environment.filters["colour"] = lambda method: style_of(method).colour
    uneven = (f"A method covers some class or group too little. {each}" for each in Scrutiny(results).remedies())
    counts = {
        "model": len(by_model(results)),
        "shift": len({result.cell.shift for result in results}),
        "method": len({result.cell.method for result in results}),
    }
    return environment.get_template("page.html").render(
        title=findings.title,
        extent=" · ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items()),
        answers=answers(results),
        warnings=[*harms(results), *uneven, *empty_lines(results)],
        options=option_lines(results),
        shortages=shortage_lines(results),
        caveats=caveats(results),
        sections=sections or sections_of(findings),
        most_charts=MOST_CHARTS_IN_A_SECTION,
        most_rows=MOST_ROWS_IN_A_TABLE,
        examples=grouped(findings.examples, lambda example: (example.model, example.shift, example.alpha)),
        seeing={result.cell.method for result in results if result.sees_labels},
        on_the_fly={result.cell.shift for result in results if result.on_the_fly},
        Mark=Mark,
    )


def _png(chart: Chart) -> str:
    return base64.b64encode(chart.png).decode()


def _width(chart: Chart) -> int:
    """In pixels, from the PNG's header."""
    return int.from_bytes(chart.png[16:20])

"""Which tables and figures a run has, and in what order. The page and the exported files both follow this."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from eacp.experiment.results import Findings
from eacp.report.figures import studies as study_charts
from eacp.report.figures.architectures import architecture_charts
from eacp.report.figures.canvas import Chart
from eacp.report.figures.severity import severity_charts
from eacp.report.figures.streams import stream_charts
from eacp.report.figures.tradeoff import oracle_charts, tradeoff_charts
from eacp.report.grouping import is_stream
from eacp.report.tables import results as tables
from eacp.report.tables import studies as study_tables
from eacp.report.tables.table import Table

STUDIES = {
    "beta": ("Choice of β", study_tables.beta_tables, study_charts.beta_charts),
    "scaling": ("Scaling", study_tables.scaling_tables, study_charts.scaling_charts),
    "uncertainty": ("Uncertainty", study_tables.uncertainty_tables, study_charts.uncertainty_charts),
    "temperature": ("Temperature", study_tables.temperature_tables, study_charts.temperature_charts),
}


@dataclass(frozen=True)
class Section:
    title: str
    tables: list[Table]
    charts: list[Chart]


def sections_of(findings: Findings) -> list[Section]:
    """Those that have something to show."""
    sections = (Section(title, list(tables), list(charts)) for title, tables, charts in _all_sections(findings))
    return [section for section in sections if section.tables or section.charts]


def _all_sections(findings: Findings) -> Iterator[tuple[str, Iterable[Table], Iterable[Chart]]]:
    streams = [result for result in findings.results if is_stream(result)]
    shifts = [result for result in findings.results if not is_stream(result)]
    compared = tables.against_oracle(findings.results)
    yield "Summary", tables.summary_tables(findings.results), ()
    yield "Shifts", tables.shift_tables(shifts), ()
    yield "Streams", tables.stream_tables(streams), stream_charts(streams)
    yield "Severity", (), severity_charts(shifts)
    yield "Coverage and size", (), tradeoff_charts(findings.results)
    yield "Architectures", (), architecture_charts(shifts, findings.parameters)
    yield "Against the oracle", tables.oracle_tables(compared), oracle_charts(compared)
    on_the_fly = study_tables.made_on_the_fly(findings)
    for study, (title, tables_of, charts_of) in STUDIES.items():
        if rows := findings.studies.get(study):
            yield title, tables_of(rows, on_the_fly), charts_of(rows, on_the_fly)
    yield "Settings", tables.settings_tables(findings.results), ()

"""Results as tables: for the terminal, the page and files."""

from eacp.experiment.results import Result
from eacp.report.grouping import is_stream
from eacp.report.tables.formats import as_markdown, to_csv
from eacp.report.tables.gist import terminal_studies
from eacp.report.tables.results import shift_tables, stream_tables, summary_tables
from eacp.report.tables.terminal import terminal_tables

__all__ = ["main_tables", "terminal_studies", "terminal_tables", "to_csv"]


def main_tables(results: list[Result]) -> str:
    """As Markdown."""
    streams = [result for result in results if is_stream(result)]
    shifts = [result for result in results if not is_stream(result)]
    tables = (*summary_tables(shifts), *shift_tables(shifts), *stream_tables(streams))
    return "\n".join(as_markdown(table) for table in tables if not table.is_detail)

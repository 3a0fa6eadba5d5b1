"""Results as tables: for the terminal, the page and files."""

from eacp.report.tables.formats import to_csv
from eacp.report.tables.gist import terminal_studies
from eacp.report.tables.terminal import terminal_tables

__all__ = ["terminal_studies", "terminal_tables", "to_csv"]

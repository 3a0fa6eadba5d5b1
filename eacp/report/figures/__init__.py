"""Results as figures. Only this package imports matplotlib."""

from eacp.report.figures.tradeoff import coverage_against_size

__all__ = ["coverage_against_size"]

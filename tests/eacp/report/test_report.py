import csv
import io

from rich.console import Console

from eacp.report.figures import coverage_against_size
from eacp.report.tables import terminal_tables, to_csv
from eacp.results import Cell, Result

MEASURED = {"coverage": 0.8, "coverage_low": 0.75, "coverage_high": 0.85, "mean_size": 3.0, "accuracy": 0.5}
RESULTS = [
    Result(Cell("=1+1", "[red]$\\oops$", "splitcp", 0.1), metrics=MEASURED),
    Result(Cell("=1+1", "[red]$\\oops$", "ecp2", 0.1), error="it broke"),
    Result(Cell("=1+1", "unlabelled", "splitcp", 0.005), metrics={"mean_size": 2.0, "estimated_coverage": 0.7}),
]


def test_the_terminal_table_shows_names_as_typed_and_marks_what_needs_it():
    console = Console(file=io.StringIO(), width=100)
    console.print(*terminal_tables(RESULTS, 100), sep="\n")
    lines = [" ".join(line.split()) for line in console.file.getvalue().splitlines()]
    assert "[red]$\\oops$ splitcp 0.90 0.800! 0.750-0.850 3.00 0.500" in lines
    assert "ecp2 0.90 failed" in lines
    assert "unlabelled splitcp 0.995 ~0.70 2.00" in lines


def test_a_name_is_no_formula_in_the_csv():
    rows = list(csv.DictReader(io.StringIO(to_csv(RESULTS))))
    assert [(row["model"], row["coverage"], row["error"]) for row in rows[:2]] == [
        ("'=1+1", "0.8", ""),
        ("'=1+1", "", "it broke"),
    ]


def test_the_figure_plots_what_was_measured():
    figure = coverage_against_size(RESULTS)
    figure.savefig(io.BytesIO())
    point, target = figure.axes[0].lines
    assert (point.get_xydata().tolist(), target.get_ydata()[0]) == ([[3, 0.8]], 0.9)
    assert coverage_against_size(RESULTS[1:]) is None

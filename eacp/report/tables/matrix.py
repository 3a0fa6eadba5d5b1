"""Shifts against methods: a column for each method, and for each shift a row for each quantity."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from eacp.experiment.results import Result, shorten
from eacp.published import Published, published_for
from eacp.report.grouping import by_method, distinct, grouped, having, mean_of
from eacp.report.marks import Mark, falls_short, published_note, target_text
from eacp.report.tables.table import Entry, Table, headings, method_entry, shift_entry

PUBLISHED_NOTE = "paper's: published in the paper, in the table named; not a result of this run"


class Quantity(NamedTuple):
    label: str
    metric: str
    spec: str = ".3f"


COVERAGE, SIZE = Quantity("coverage", "coverage"), Quantity("set size", "mean_size", ".2f")


def matrix(
    name: str,
    title: str,
    results: list[Result],
    quantities: list[Quantity],
    *,
    shift_of: Callable[[Result], str] = lambda result: result.cell.shift,
    remarks: tuple[str, ...] = (),
    is_detail: bool = False,
) -> Table:
    """Results to which ``shift_of`` gives one name are averaged. A sole model or target goes into the title."""
    methods = by_method(results)
    models, alphas = distinct(each.cell.model for each in results), distinct(each.cell.alpha for each in results)
    shown = [len(alphas) > 1, len(models) > 1, True]
    ordered = sorted(results, key=lambda result: (alphas.index(result.cell.alpha), models.index(result.cell.model)))
    groups = grouped(ordered, lambda result: (result.cell.alpha, result.cell.model, shift_of(result)))
    rows, notes = [], list(remarks)
    for (alpha, model, shift), group in groups.items():
        keys = [*headings(target_text(alpha), model), shift_entry(shift, any(each.on_the_fly for each in group))]
        cells = by_method(group)
        for row in _rows([cells.get(method, []) for method in methods], quantities):
            rows.append([key for key, show in zip(keys, shown, strict=True) if show] + row)
            notes += [PUBLISHED_NOTE] * row[0].is_published
    header = [key for key, show in zip(headings("target", "model", "shift"), shown, strict=True) if show]
    header += [Entry("quantity"), *(method_entry(method, each[0].sees_labels) for method, each in methods.items())]
    common = [shorten(models[0], 60)] * (not shown[1]) + [f"target {target_text(alphas[0])}"] * (not shown[0])
    title += f" ({', '.join(common)})" if common else ""
    return Table(name, title, header, rows, sum(shown) + 1, distinct(notes), is_detail)


def entry_of(results: list[Result], quantity: Quantity) -> Entry:
    """The mean of a quantity over some results, with all that must be said of it."""
    errors = tuple(distinct(result.error for result in results if result.error))
    value = mean_of(quantity.metric, results)
    marks: tuple[Mark, ...] = ()
    if quantity.metric == "coverage":
        if value is not None:
            marks = (Mark.SHORT,) * falls_short(*having("coverage", results))
        elif (value := mean_of("estimated_coverage", results)) is not None:
            marks = (Mark.ESTIMATED,)
        elif results and not errors:
            return Entry(remark="needs labels")
    sd = results[0].metrics.get(f"{quantity.metric}_sd") if len(results) == 1 else None
    return Entry(value, quantity.spec, sd, marks, errors)


def _rows(cells: list[list[Result]], quantities: list[Quantity]) -> Iterator[list[Entry]]:
    published = [published_for(cell[0]) if len(cell) == 1 else None for cell in cells]
    for quantity in quantities:
        entries = [entry_of(cell, quantity) for cell in cells]
        if quantity is quantities[0] or any(entry.value is not None for entry in entries):
            yield [Entry(quantity.label), *entries]
        tables = {each.table for each in published if each and getattr(each, quantity.metric, None) is not None}
        for table in sorted(tables):
            label = Entry(f"paper's {quantity.label}, Table {table}", is_published=True)
            yield [label, *(_published_entry(*each, table, quantity) for each in zip(cells, published, strict=True))]


def _published_entry(cell: list[Result], published: Published | None, table: int, quantity: Quantity) -> Entry:
    if published is None or published.table != table:
        return Entry()
    # The paper gives sizes to a varying number of digits, and none is to be added.
    spec = "g" if quantity.metric in ("mean_size", "lss") else ".2f"
    return Entry(getattr(published, quantity.metric), spec, footnote=published_note(cell[0], published))

"""Labels for the rows of tables: from their own column, or joined later by id."""

from collections import defaultdict
from functools import partial

from eacp.conformal.classes.headings import FILES, key
from eacp.conformal.classes.names import Classes
from eacp.data.listing import SHOWN_OF_A_KIND
from eacp.errors import list_some
from eacp.labelling.sheet import ID, LABEL, USUAL_NAMES, SheetLine, classes_of, id_key, read_sheet
from eacp.monitor.labelling import Labelled, Labels, from_sheet, gather_labels
from eacp.monitor.ledger import Ledger
from eacp.monitor.roster import NO_LABEL, SourceFile, read_roster
from eacp.monitor.settings import MonitorSettings

Places = dict[str, tuple[int, int]]
"""The step and the row, by key."""


def count_row_labels(settings: MonitorSettings, ledger: Ledger, classes: Classes) -> Labelled:
    sources = read_roster(ledger)
    places = {
        key: (number, row)
        for number in ledger.numbers()
        for row, key in enumerate(ledger.read(number, "sha256")["sha256"].to_pylist())
    }
    found = gather_labels(
        ledger,
        partial(_from_columns, sources, places),
        partial(_from_table, settings, sources, places, classes),
        partial(from_sheet, settings, ledger, classes, "row"),
    )
    return found._replace(may_be_chosen=found.n_undrawn > 0 and found.n_answered < len(places))


def _from_columns(sources: list[SourceFile], places: Places) -> tuple[Labels, str | None]:
    rows = (row for source in sources for row in source.rows if row.label != NO_LABEL and row.key in places)
    faults = [source.label_fault for source in sources if source.label_fault and not source.is_gone]
    return {places[row.key]: row.label for row in rows}, " ".join(faults[:SHOWN_OF_A_KIND]) or None


def _from_table(
    settings: MonitorSettings, sources: list[SourceFile], places: Places, classes: Classes
) -> tuple[Labels, str | None]:
    table = settings.labels_table()
    if not table or (table.is_file() and not table.stat().st_size):
        return {}, None
    chosen = {ID: settings.tables.file_column, LABEL: settings.tables.label_column}
    usual = USUAL_NAMES | {column: (key(name), *USUAL_NAMES[column]) for column, name in chosen.items() if name}
    entries, by_name = read_sheet(table, usual), _by_name(sources, places)
    labels, faults = {}, []
    for entry, found in zip(entries, classes_of(entries, classes), strict=True):
        if found is None:
            continue
        rows = by_name.get(id_key(f"{_file_of(entry)}#{entry.id or entry.row}")) or by_name.get(id_key(entry.id), set())
        if len(found) != 1:
            faults.append(f"line {entry.line} ('{entry.label[:80]}' is {'several classes' if found else 'no class'})")
        elif len(rows) == 1:
            labels[min(rows)] = found[0]
        else:
            cause = f"{len(rows):,} rows have that id; add a column 'file'" if rows else "no row so far has that id"
            faults.append(f"line {entry.line} ('{entry.id[:200]}': {cause})")
    return labels, f"Not counted in {table}: {list_some(faults, SHOWN_OF_A_KIND)}." if faults else None


def _by_name(sources: list[SourceFile], places: Places) -> dict[str, set[tuple[int, int]]]:
    """A row goes by its name in the record, its id, and its id in the file where it is or first was."""
    found = defaultdict(set)
    for source in sources:
        for row in filter(lambda row: row.key in places, source.rows):
            for name in [row.name, *[row.id, f"{source.file}#{row.id}"] * bool(row.id)]:
                found[id_key(name)].add(places[row.key])
    return found


def _file_of(entry: SheetLine) -> str:
    return next((cell for name, cell in entry.notes if key(name) in FILES), "")

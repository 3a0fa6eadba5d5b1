"""Which rows of a folder's tables are new, and whole.

The roster gives each row a key before any step is taken, and a row is handled once a step holds its key. So a kill at
any moment loses and doubles nothing.
"""

import hashlib
import math
import re
import shutil
import time
from bisect import bisect
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import count, groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from eacp.data.listing import SHOWN_OF_A_KIND
from eacp.data.tables.columns import TableSettings
from eacp.errors import InputError, list_some, name_obstacle, printable
from eacp.labelling.sheet import id_key
from eacp.monitor import arrivals
from eacp.monitor.ledger import GROUP, INPUT, Ledger
from eacp.monitor.lineage import Lineage
from eacp.monitor.reading import Content, Reader, groups_in
from eacp.monitor.roster import SourceFile, read_roster, write_roster
from eacp.monitor.settings import MonitorSettings
from eacp.monitor.snapshot import Snapshot, take_snapshot
from eacp.monitor.table_files import TABLE_NAME, find_tables
from eacp.store.files import write_atomically
from eacp.store.index import SETTLING_NANOSECONDS, key_of, stamp_of

LINE_FORMATS = ("csv", "tsv", "jsonl", "ndjson", "json")
BARE_HEADER = re.compile(r"(?!.*\d\.\d)[^{\[\n].*")
# So that some rows are left to certify, beside those that get labels.
FEWEST_TO_AUDIT = 100


class NewRows(NamedTuple):
    steps: list[Path]
    """For each, a file of its rows' names, keys and inputs."""
    unfinished: list[str]
    unreadable: list[str]


def find_rows(settings: MonitorSettings, ledger: Ledger, reader: Reader) -> NewRows:
    folder, before = settings.path, read_roster(ledger)
    read_as = key_of([settings.tables.model_dump(), reader.model.classes_key])
    handled = {key for number in ledger.numbers() for key in ledger.read(number, "sha256")["sha256"].to_pylist()}
    kinds = {file: name_obstacle(folder / file) for file in find_tables(folder, settings.own_files())}
    unreadable = [f"{file} ({kind})" for file, kind in kinds.items() if kind]
    stamps = arrivals.stamps_of(folder, [file for file, kind in kinds.items() if not kind])
    unchanged = [
        source
        for source in before
        if (source.stamp, source.read_as, source.is_gone) == (stamps.get(source.file), read_as, False)
        and all(row.key in handled for row in source.rows)
    ]
    files = sorted(stamps.keys() - {source.file for source in unchanged}, key=lambda file: (stamps[file][0], file))
    # Lines can be read while more are added. Other formats must be at rest.
    unfinished = arrivals.still_changing(folder, {file: stamps[file] for file in files if not _has_lines(file)})

    contents: dict[SourceFile, Content] = {}
    for file in filter(lambda file: file not in unfinished, files):
        age = time.time_ns() - stamps[file][0]
        is_abandoned = age > arrivals.ABANDONED_NANOSECONDS
        try:
            content, snapshot = _read(folder / file, reader, ledger.scratch(), is_abandoned)
        except InputError as error:
            if error.__cause__ and not is_abandoned and not isinstance(error.__cause__, PermissionError):
                unfinished.add(file)
            else:
                unreadable.append(f"{file} ({str(error).rstrip('.')})")
            continue
        if snapshot.has_more:
            unfinished.add(file)
        is_final = not snapshot.has_more and age > SETTLING_NANOSECONDS
        bad = [f"row {number} {cause}" for number, cause in sorted((content.faults | snapshot.faults).items())]
        about = (read_as * is_final, bad, content.label_fault, snapshot.ends_open)
        contents[SourceFile(file, stamps[file], content.rows, *about)] = content._replace(
            faults=content.faults | snapshot.faults
        )
    # A table that was rotated meanwhile may have been read under both of its names.
    for source in [source for source in contents if not _is_in_place(folder, source)]:
        unfinished.add(source.file)
        del contents[source]

    after = _update(before, unchanged, contents, stamps.keys())
    if list(map(vars, after)) != list(map(vars, before)):
        write_roster(ledger, after)
    unreadable += [
        f"in {source.file}, {list_some(source.bad_rows, SHOWN_OF_A_KIND)}"
        for source in after
        if source.bad_rows and not source.is_gone
    ]
    steps = list(_divide(contents, handled, settings.step_size, ledger.scratch()))
    return NewRows(steps, sorted(unfinished), unreadable)


def _has_lines(file: str) -> bool:
    return bool((found := TABLE_NAME.search(file)) and found[1].lower() in LINE_FORMATS)


def _read(path: Path, reader: Reader, scratch: Path, is_abandoned: bool) -> tuple[Content, Snapshot]:
    snapshot, nothing = Snapshot("", {}, has_more=False, ends_open=False), Content([], pa.table({}), [], {})
    copy = scratch / f"snapshot.{next(TABLE_NAME.finditer(path.name))[1]}"
    copy.unlink(missing_ok=True)
    if _has_lines(path.name):
        snapshot = take_snapshot(path, is_abandoned=is_abandoned)
        if not snapshot.text.strip() or BARE_HEADER.fullmatch(snapshot.text.strip()):
            return nothing, snapshot
        copy.write_text(snapshot.text, encoding="utf-8", errors="replace")
    else:
        try:
            copy.symlink_to(path)
        except OSError:  # Windows keeps links for administrators
            shutil.copyfile(path, copy)
    try:
        content = reader.read(copy, scratch) or nothing
    except InputError as error:
        raise InputError(str(error).replace(str(copy), path.name)) from error.__cause__
    fault = content.label_fault
    return content._replace(label_fault=fault and fault.replace(str(copy), path.name)), snapshot


def _is_in_place(folder: Path, source: SourceFile) -> bool:
    try:
        now = stamp_of(folder / source.file)
    except OSError:
        return False
    return now == source.stamp or (_has_lines(source.file) and now[3] == source.stamp[3] and now[2] > source.stamp[2])


def _update(
    before: list[SourceFile], unchanged: list[SourceFile], contents: dict[SourceFile, Content], present: Collection[str]
) -> list[SourceFile]:
    """Give the rows that were just read their keys, and return the roster as it stands now."""
    others = [source for source in before if source not in unchanged and source.rows]
    if contents:
        lineage = Lineage(unchanged, others, list(contents))
        keys = {row.key for source in before for row in source.rows}
        names = {id_key(row.name) for source in before for row in source.rows}
        for source, content in contents.items():
            _name_rows(source, content, lineage, keys, names)
            lineage.remember(source)

    held = {row.key for source in [*unchanged, *contents] for row in source.rows}
    unread = set(present) - {source.file for source in [*unchanged, *contents]}
    rest = [
        replace(source, rows=rows, is_gone=source.is_gone or source.file not in unread)
        for source in others
        if (rows := [row for row in source.rows if row.key not in held])
    ]
    return [*rest, *unchanged, *contents]


def _name_rows(source: SourceFile, content: Content, lineage: Lineage, keys: set[str], names: set[str]) -> None:
    """By its id, or else by its file and its id or its position from 0."""
    rows, bad, file = [], sorted(content.faults), printable(source.file)
    for place, (row, earlier) in enumerate(zip(source.rows, lineage.earlier_rows(source), strict=True)):
        if earlier:
            rows.append(row._replace(key=earlier.key, name=earlier.name))
            continue
        position = place + bisect(bad, content.numbers[place])
        name = row.id
        for turn in count(1):
            if name and (spelled := id_key(name)) not in names:
                break
            name = f"{file}#{row.id or position}" + f"~{turn}" * (turn > 1)
        drawn = (hashlib.sha256(f"{file} {position} {row.digest} {turn}".encode()).hexdigest() for turn in count())
        key = next(key[:32] for key in drawn if key[:32] not in keys)
        keys.add(key)
        names.add(spelled)
        rows.append(row._replace(key=key, name=name))
    source.rows = rows


def _divide(contents: dict[SourceFile, Content], handled: set[str], most: int, scratch: Path) -> Iterator[Path]:
    """Into steps of much the same size, in which logits and probabilities do not mix."""
    parts, numbers = [], count()
    for source, content in contents.items():
        if places := [place for place, row in enumerate(source.rows) if row.key not in handled]:
            keys, names = ([getattr(source.rows[place], field) for place in places] for field in ("key", "name"))
            inputs = content.inputs.add_column(0, GROUP, [content.groups]) if content.groups else content.inputs
            parts.append(inputs.take(places).add_column(0, "sha256", [keys]).add_column(0, "id", [names]))
            handled.update(keys)
    for _, alike in groupby(parts, key=lambda part: part.column_names):
        table = pa.concat_tables(alike)
        for rows in np.array_split(np.arange(len(table)), math.ceil(len(table) / most)):
            pq.write_table(table.slice(rows[0], len(rows)), file := scratch / f"{next(numbers)}.parquet")
            yield file


def export_rows(ledger: Ledger, reader: Reader, announced: Collection[int], columns: TableSettings) -> tuple[str, int]:
    """The rows since an alert's first step, in a file that does not change while a few of them are labelled."""
    if not announced and (earlier := sorted(ledger.folder.glob("_alert-*.parquet"))):
        return str(earlier[-1]), pq.read_metadata(earlier[-1]).num_rows
    numbers, parts = ledger.numbers(), []
    for number in reversed(numbers):
        parts.append(ledger.read(number))
        if number <= min(announced, default=number) and sum(map(len, parts)) >= FEWEST_TO_AUDIT:
            break
    inputs = [
        pa.table({name.removeprefix(INPUT): part[name] for name in part.column_names if name.startswith(INPUT)})
        for part in reversed(parts)
    ]
    ids = pa.concat_tables(part.select(["id"]) for part in parts[::-1])["id"]
    table = reader.join(inputs).add_column(0, columns.file_column or "id", ids)
    if columns.group_column:
        groups = [each for part in reversed(parts) for each in groups_in(part) or [""] * len(part)]
        table = table.append_column(columns.group_column, [groups])
    pq.write_table(table, sink := pa.BufferOutputStream(), compression="zstd")
    file = ledger.folder / f"_alert-{numbers[-1]:06}-from-{numbers[-len(parts)]:06}.parquet"
    write_atomically(file, memoryview(sink.getvalue()))
    return str(file), len(table)

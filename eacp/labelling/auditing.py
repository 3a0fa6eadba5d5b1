"""The two halves of ``eacp audit``: draw rows of a file of sets into a sheet, and judge the sets by its labels."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eacp.conformal.blocks import RowSummary
from eacp.conformal.classes.names import NO_CLASS, Classes, whole_number
from eacp.conformal.few_labels.audit import TOLERATED_SHORTFALL, Audit, audit_counts
from eacp.conformal.few_labels.drawing import reach
from eacp.conformal.few_labels.known import Known
from eacp.conformal.tripwire import refuse_predictions
from eacp.data.imagenet_classes import imagenet_classes
from eacp.data.limits import MOST_CLASSES, check_limit
from eacp.data.listing import IF_NONE
from eacp.data.textfiles import as_seen, read_short_text
from eacp.errors import InputError, list_some, setting, shell_words, warn
from eacp.labelling.sets_reading import StoredSets
from eacp.labelling.sets_record import MOST_BYTES
from eacp.labelling.sheet import SheetLine
from eacp.labelling.sheet_draw import COLUMN, Draw
from eacp.labelling.sheet_names import unused_sheet
from eacp.labelling.sheet_rows import Labels, Sheet, blank_entries

# Honest labels are taken for those that made the sets at most this often.
FALSE_SUSPICION = 1e-4


class Drawn(NamedTuple):
    rows: list[int]
    entries: list[SheetLine]
    draw: Draw


class Finding(NamedTuple):
    audit: Audit
    alpha: float | None
    n_blank: int
    n_unknown: int
    is_drawn: bool


def find_classes(sets: StoredSets, given: str | None) -> Classes | None:
    """All the model's: from the record, or from a count or a file of names."""
    if given is None:
        return sets.record.classes if sets.record else None
    if given.lower() == "imagenet":
        classes = imagenet_classes()
    elif (count := whole_number(given)) is not None:
        check_limit(count, MOST_CLASSES, "classes", setting("classes"), "Give the model's number.")
        classes = Classes(count)
    else:
        names = [name for line in read_short_text(Path(given), MOST_BYTES).split("\n") if (name := as_seen(line))]
        classes = Classes(len(names), names)
    seen = sets.names_seen
    misfits = [index for index in sorted(seen) if classes.short_names[index : index + 1] != [seen[index]]]
    if not classes.count or misfits or (sets.record and sets.record.n_classes != classes.count):
        example = f", where class {misfits[0]} is '{seen[misfits[0]][:80]}'" if misfits else ""
        raise InputError(
            f"{setting('classes')} does not fit {sets.path}{example}. List all names in the model's order, one a line."
        )
    return classes


def draw(sets: StoredSets, count: int, seed: int | None, earlier: list[Sheet]) -> Drawn:
    """With all that the earlier sheets hold, so it may be larger than asked."""
    if count < 1:
        raise InputError(f"The number of rows to draw is {count}. Use a whole number, 1 or more.")
    n_rows, spent, batch = len(sets.ids), sets.known_rows, sets.batch
    remedy = f"It is left as it is. Draw a new sheet: {how_to_draw(sets, count, seed)}"
    if foreign_sheets := [sheet.path for sheet in earlier if not sheet.can_grow]:
        raise InputError(f"{foreign_sheets[0]} is not known to be a sample of the rows of {sets.path}. {remedy}")
    started = [sheet for sheet in earlier if any(map(_has_work, map(sheet.entry, sheet.entries)))]
    own = next((sheet.draw for sheet in [*started, *earlier] if sheet.draw and seed in (None, sheet.draw.seed)), None)
    chosen = own or Draw.fresh(batch, seed or 0, n_rows, spent)
    order = chosen.order(n_rows, spent)
    # Rows that were deleted come back.
    reaches = [reach(order, list(sheet.entries)) for sheet in started if sheet.draw and sheet.draw[:2] == chosen[:2]]
    if not (rows := order[: max([count, *reaches])].tolist()):
        raise InputError(f"The labels of all rows of {sets.path} helped to make the sets, so none is left to draw.")
    entries = dict(zip(rows, blank_entries(sets.ids, rows), strict=True))
    for sheet in started:
        if foreign := sheet.entries.keys() - entries.keys():
            cause = "whose labels made these sets" if foreign & set(spent) else f"that seed {chosen.seed} does not draw"
            raise InputError(f"{sheet.path} has {len(foreign):,} rows {cause}, whose labels would be lost. {remedy}")
        for row, lines in sheet.entries.items():
            labels = {each.label for each in (entries[row], *lines)} - {""}
            if len(labels) > 1:
                raise InputError(
                    f"{sheet.path}, line {lines[-1].line}: '{sets.ids[row]}' has the labels "
                    f"{list_some(sorted(labels))}. Keep one."
                )
            entries[row] = entries[row]._replace(
                label=next(iter(labels), ""), notes=entries[row].notes or sheet.entry(row).notes
            )
    marked = [entry._replace(notes=(*_own_notes(entry), (COLUMN, str(chosen)))) for entry in entries.values()]
    return Drawn(rows, marked, chosen)


def _own_notes(entry: SheetLine) -> list[tuple[str, str]]:
    return [(name, cell) for name, cell in entry.notes if name != COLUMN and not Draw.parse(cell)]


def _has_work(entry: SheetLine) -> bool:
    return bool(entry.label or _own_notes(entry))


def how_to_draw(sets: StoredSets, count: int = 50, seed: int | None = None) -> str:
    flags = ["--sample", count, *["--seed", seed] * bool(seed), "--out", unused_sheet()]
    return shell_words(["eacp", "audit", sets.path, *flags])


def judge(
    sets: StoredSets,
    sheet: Sheet,
    classes: Classes | None,
    alpha: float | None,
    level: float | None,
    none_labels: Sequence[str] = (),
) -> Finding:
    alpha = _find_alpha(sets, alpha, level)
    sheet.require_labels()
    is_whole, classes = classes is not None, classes or _classes_seen(sets)
    classes = classes.with_none_labels(sets.none_labels(none_labels))
    labels, spent = sheet.labels(classes), sets.known_rows
    _refuse_spent(sets, sheet, labels)
    if labels.unknown and not is_whole:
        unknown = sheet.describe_unknown(labels, classes).replace("no class of the model", "in no set")
        raise InputError(
            f"{unknown} That is a miss or a mistake, and only a list of all classes can tell which. Correct it, or "
            f"add {setting('classes')}. {IF_NONE}"
        )
    known = sheet.known(classes)
    rows, found, skipped = known.in_scope()
    _refuse_predictions(sets, known)
    hits = sum(label in sets[row] for row, label in zip(rows.tolist(), found.tolist(), strict=True))
    n_none = len(known.rows) - len(rows) if classes.none_labels else None
    # With a level, α only chooses the interval's prior, and any prior is valid.
    prior = alpha or 1 - (level or 0) - TOLERATED_SHORTFALL
    audit = audit_counts(hits, len(rows), len(sets.ids) - len(spent), prior, level, n_none, len(skipped))
    return Finding(audit, alpha, len(labels.blank), len(labels.unknown), sheet.draw is not None)


def _find_alpha(sets: StoredSets, alpha: float | None, level: float | None) -> float | None:
    if sets.record and alpha not in (None, sets.record.alpha):
        raise InputError(
            f"{sets.path} was made with alpha = {sets.record.alpha:g}, not {alpha:g}. Leave out {setting('alpha')}; "
            f"{setting('level')} sets the coverage to test for."
        )
    if not sets.record and alpha is None and level is None:
        raise InputError(
            f"{sets.why_no_record()}, so the coverage to expect is unknown. Add the {setting('alpha')} that made it, "
            f"or a {setting('level')}."
        )
    return sets.record.alpha if sets.record else alpha


def _classes_seen(sets: StoredSets) -> Classes:
    """Those in no set get a name that nobody types."""
    seen, count = sets.names_seen, max(sets.names_seen, default=0) + 1
    if all(name == str(index) for index, name in seen.items()):
        return Classes(count)
    are_numbers = Classes(len(seen), list(seen.values())).are_numbers
    return Classes(count, [seen.get(index, str(-(10**8) - index) if are_numbers else "\0") for index in range(count)])


def _refuse_predictions(sets: StoredSets, known: Known) -> None:
    """A set starts with its likeliest class. An empty one does not show it, and is taken to hide a mistake."""
    pairs = zip(known.rows.tolist(), known.labels.tolist(), strict=True)
    shown = {row: label for row, label in pairs if sets[row]}
    if not (sets.record and shown and all(sets[row][0] == label for row, label in shown.items())):
        return
    if min(1, sets.record.accuracy * len(known.rows) / len(shown)) ** len(shown) < FALSE_SUSPICION:
        labels, confidence = np.array([*shown.values()]), np.array(sets.top_probabilities(shown))
        tops = RowSummary(entropy=np.zeros(len(labels)), confidence=confidence, predicted=labels)
        refuse_predictions(sets.record.accuracy, tops, Known(np.arange(len(labels)), labels))


def _refuse_spent(sets: StoredSets, sheet: Sheet, labels: Labels) -> None:
    if used := [row for row in sets.known_rows if row in labels.found or row in labels.unknown]:
        raise InputError(
            f"{len(used):,} of the labels in {sheet.path} helped to make these sets, so they cannot audit them. "
            f"Draw other rows: {how_to_draw(sets)}"
        )
    if sets.record:
        return
    warn(f"{sets.why_no_record()}. The verdict stands only if none of these labels helped to make the sets.")
    # Without a record there is one trace: a known row's set is its label alone.
    found = [(row, label) for row, label in labels.found.items() if label != NO_CLASS]
    run = next((n for n, (row, label) in enumerate(found) if sets[row] != [label]), len(found))
    single = np.count_nonzero(np.diff(sets.offsets) == 1) / len(sets.ids)
    if single**run < FALSE_SUSPICION:
        raise InputError(
            f"The sets of the first {run:,} rows in {sheet.path} are just their labels, so those seem to have helped "
            "to make the sets, and cannot audit them. Make the sets again, and draw other rows."
        )

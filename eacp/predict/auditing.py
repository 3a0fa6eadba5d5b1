"""The two halves of ``eacp audit``: draw rows of a file of sets into a sheet, and judge the sets by its labels."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eacp.conformal.audit import TOLERATED_SHORTFALL, Audit, audit_counts
from eacp.conformal.classes import NO_CLASS, Classes, whole_number
from eacp.conformal.drawing import draw_rows
from eacp.data.imagenet_classes import imagenet_classes
from eacp.data.limits import MOST_CLASSES, check_limit
from eacp.data.listing import IF_NONE
from eacp.data.textfiles import as_seen, read_short_text
from eacp.errors import InputError, list_some, shell_words, warn
from eacp.predict.sets_reading import StoredSets
from eacp.predict.sets_record import MOST_BYTES
from eacp.predict.sheet import Entry
from eacp.predict.sheet_rows import Labels, Sheet, blank_entries, how_to_label

# Honest labels are taken for those that made the sets at most this often.
FALSE_SUSPICION = 1e-4


class Drawn(NamedTuple):
    rows: list[int]
    entries: list[Entry]
    seed: int


class Finding(NamedTuple):
    audit: Audit
    alpha: float | None
    n_blank: int
    n_unknown: int
    is_drawn: bool
    in_doubt: int
    """The rows without a usable label, if the sets would hold but for them."""

    def __str__(self) -> str:
        if not self.in_doubt:
            return str(self.audit)
        measured = str(replace(self.audit, verdict="holds")).removeprefix("The sets hold. ")
        return f"Undecided. {measured} But it may not, if the {self.in_doubt:,} rows left out are misses. Label them."


def find_classes(sets: StoredSets, given: str | None) -> Classes | None:
    """All the model's, from the record, from a count or a file of names, or if the sets show them to be ImageNet's."""
    seen, imagenet = sets.names_seen, imagenet_classes()

    def misfits(classes: Classes) -> list[int]:
        return [index for index in sorted(seen) if classes.short_names[index : index + 1] != [seen[index]]]

    if given is None:
        return sets.record.classes if sets.record else imagenet if len(seen) >= 20 and not misfits(imagenet) else None
    if given.lower() == "imagenet":
        classes = imagenet
    elif (count := whole_number(given)) is not None:
        check_limit(count, MOST_CLASSES, "classes", "--classes", "Give the model's number.")
        classes = Classes(count)
    else:
        names = [name for line in read_short_text(Path(given), MOST_BYTES).split("\n") if (name := as_seen(line))]
        classes = Classes(len(names), names)
    if not classes.count or misfits(classes) or (sets.record and sets.record.n_classes != classes.count):
        example = "".join(f", where class {index} is '{seen[index][:80]}'" for index in misfits(classes)[:1])
        raise InputError(
            f"--classes does not fit {sets.path}{example}. List all names in the model's order, one a line."
        )
    return classes


def draw(sets: StoredSets, count: int, seed: int | None, earlier: list[Sheet]) -> Drawn:
    """With all that the earlier sheets hold, so it may be larger than asked."""
    _refuse_calibration_data(sets)
    n_rows, spent = len(sets.ids), sets.known_rows
    started = [
        sheet for sheet in earlier if any(sheet.entry(row).label or sheet.entry(row).notes for row in sheet.entries)
    ]
    if seed is None:
        seed = next((sheet.find_draw(None, spent)[0] for sheet in earlier), 0)
    draw_rows(1, count, seed)  # which refuses a count or seed that is none
    rows = draw_rows(n_rows, max([count, *(len(sheet.entries) for sheet in started)]), seed, spent).tolist()
    if not rows:
        raise InputError(f"The labels of all rows of {sets.path} helped to make the sets, so none is left to draw.")
    entries = dict(zip(rows, blank_entries(sets.ids, rows), strict=True))
    for sheet in started:
        if foreign := sheet.entries.keys() - entries.keys():
            cause = "whose labels made these sets" if foreign & set(spent) else f"outside this sample of seed {seed}"
            raise InputError(
                f"{sheet.path} has {len(foreign):,} rows {cause}, and its labels would be lost. Name another file for "
                "--out" + ("." if foreign & set(spent) else ", or give the --seed that it was drawn with.")
            )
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
    return Drawn(rows, list(entries.values()), seed)


def judge(
    sets: StoredSets,
    sheet: Sheet,
    classes: Classes | None,
    alpha: float | None,
    level: float | None,
    seed: int | None,
    none_labels: Sequence[str] = (),
) -> Finding:
    alpha = _find_alpha(sets, alpha, level)
    _refuse_calibration_data(sets)
    sheet.require_labels()
    is_whole, classes = classes is not None, classes or _classes_seen(sets)
    classes = classes.with_none_labels(sets.none_labels(none_labels))
    labels, spent = sheet.labels(classes), sets.known_rows
    _refuse_spent(sets, sheet, labels)
    if labels.unknown:
        unknown = sheet.describe_unknown(labels, classes)
        if not is_whole:
            raise InputError(
                f"{unknown.replace('no class of the model', 'in no set')} That is a miss or a mistake, and only a list "
                f"of all classes can tell which. Correct it, or add --classes. {IF_NONE}"
            )
        sheet.refuse_indices(labels, classes)
        if not labels.found:
            raise InputError(f"{unknown} Use the model's {how_to_label(classes)}. {IF_NONE}")
        warn(
            f"{unknown} Such rows are left out, which weakens the verdict: a class that the model lacks is a miss. "
            + IF_NONE
        )
    is_drawn, skipped = sheet.question(labels, seed, spent, "verdict")
    if not sets.record:
        warn(f"{sets.why_no_record()}. The verdict stands only if none of these labels helped to make the sets.")

    in_scope = {row: label for row, label in labels.found.items() if label != NO_CLASS}
    hits, n_rows = sum(label in sets[row] for row, label in in_scope.items()), len(sets.ids) - len(spent)
    n_none = len(labels.found) - len(in_scope) if classes.none_labels else None
    # With a level, α only chooses the interval's prior, and any prior is valid.
    prior = alpha or 1 - (level or 0) - TOLERATED_SHORTFALL
    audit, in_doubt = audit_counts(hits, len(in_scope), n_rows, prior, level, n_none), 0
    left_out = len({*skipped, *labels.unknown} - {*spent})
    if (
        audit.verdict == "holds"
        and audit_counts(hits, audit.n + left_out, n_rows, prior, level, n_none).verdict != "holds"
    ):
        audit, in_doubt = replace(audit, verdict="undecided", more_labels=left_out), left_out
    return Finding(audit, alpha, len(labels.blank), len(labels.unknown), is_drawn, in_doubt)


def _find_alpha(sets: StoredSets, alpha: float | None, level: float | None) -> float | None:
    if sets.record:
        if alpha not in (None, sets.record.alpha):
            raise InputError(
                f"{sets.path} was made with alpha = {sets.record.alpha:g}, not {alpha:g}. Leave out --alpha; "
                "--level sets the coverage to test for."
            )
        return sets.record.alpha
    if alpha is None and level is None:
        raise InputError(
            f"{sets.why_no_record()}, so the coverage to expect is unknown. Add the --alpha that made it, or a --level."
        )
    return alpha


def _classes_seen(sets: StoredSets) -> Classes:
    """Those in no set get a name that nobody types."""
    seen, count = sets.names_seen, max(sets.names_seen, default=0) + 1
    if all(name == str(index) for index, name in seen.items()):
        return Classes(count)
    are_numbers = Classes(len(seen), list(seen.values())).are_numbers
    return Classes(count, [seen.get(index, str(-(10**8) - index) if are_numbers else "\0") for index in range(count)])


def _refuse_calibration_data(sets: StoredSets) -> None:
    if sets.record and sets.record.saw_all_labels:
        raise InputError(
            f"The rows of {sets.path} are the calibration data. Their labels helped to make the sets, so they cannot "
            "audit them. Audit sets for other data."
        )


def _refuse_spent(sets: StoredSets, sheet: Sheet, labels: Labels) -> None:
    remedy = f"Draw other rows: eacp audit {shell_words([sets.path])} --sample 50 --out ANOTHER.csv"
    if used := [row for row in sets.known_rows if row in labels.found or row in labels.unknown]:
        raise InputError(
            f"{len(used):,} of the labels in {sheet.path} helped to make these sets, so they cannot audit them. "
            + remedy
        )
    if sets.record:
        return
    # Without a record there is one trace: a known row's set is its label alone.
    found = [(row, label) for row, label in labels.found.items() if label != NO_CLASS]
    run = next((n for n, (row, label) in enumerate(found) if sets[row] != [label]), len(found))
    single = np.count_nonzero(np.diff(sets.offsets) == 1) / len(sets.ids)
    if single**run < FALSE_SUSPICION:
        raise InputError(
            f"The sets of the first {run:,} rows in {sheet.path} are just their labels, so those seem to have helped "
            "to make the sets, and cannot audit them. Make the sets again, and draw other rows with --sample."
        )

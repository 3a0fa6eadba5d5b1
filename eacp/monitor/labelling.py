"""Labels that turn up after their images, and the coverage that they show."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from scipy.special import betaincinv

from eacp.conformal.classes.names import NO_CLASS, Classes, group, whole_number
from eacp.conformal.strata import read_groups
from eacp.data.images import find_images
from eacp.data.imageset import ImageSet
from eacp.data.listing import SHOWN_OF_A_KIND, class_indices
from eacp.data.manifests import NoRowsError, read_manifest
from eacp.errors import InputError, list_some, setting, warn
from eacp.labelling.sheet import classes_of, id_key
from eacp.monitor.arrivals import readable_digests
from eacp.monitor.ledger import GROUP, Ledger
from eacp.monitor.sampling import drawn_rows, read_entries
from eacp.monitor.settings import MonitorSettings

# A table of labels is unfinished by nature: it may name files that are not here, and have a correction further down.
USUAL_FAULTS = ("no such file", "listed more than once")


class LabelledRow(NamedTuple):
    """Whether one image's label is in the method's set, and in splitcp's."""

    step: int
    covered: bool
    splitcp_covered: bool


class Tally(NamedTuple):
    """Labelled images, and how many of them have their label in the method's set, and in splitcp's."""

    n: int
    covered: int
    splitcp_covered: int

    @staticmethod
    def of(outcomes: Collection[LabelledRow]) -> "Tally":
        return Tally(len(outcomes), sum(o.covered for o in outcomes), sum(o.splitcp_covered for o in outcomes))

    @staticmethod
    def pool(tallies: Mapping[int, "Tally"]) -> "Tally":
        return Tally(*map(sum, zip(*tallies.values(), strict=True)))

    @property
    def coverage(self) -> float:
        return self.covered / self.n

    @property
    def interval(self) -> tuple[float, float]:
        """Clopper and Pearson's, at 95%. Wilson's is too narrow on a handful of labels."""
        low = betaincinv(self.covered, self.n - self.covered + 1, 0.025) if self.covered else 0
        high = betaincinv(self.covered + 1, self.n - self.covered, 0.975) if self.covered < self.n else 1
        return float(low), float(high)

    @property
    def worse(self) -> "Tally":
        """The user gets the one kind of sets, and the estimate stands in for the other."""
        return self._replace(covered=min(self.covered, self.splitcp_covered))

    def for_splitcp(self) -> "Tally":
        return self._replace(covered=self.splitcp_covered)

    def metrics(self) -> dict[str, float]:
        low, high = self.interval
        return {
            "n_labelled": self.n,
            "coverage": self.coverage,
            "coverage_low": low,
            "coverage_high": high,
            "splitcp_coverage": self.splitcp_covered / self.n,
        }

    def describe(self) -> str:
        low, high = self.interval
        return (
            f"measured from {self.n:,} label{'s' * (self.n > 1)}, the sets cover {self.coverage:.2f} "
            f"(95% interval {low:.2f} to {high:.2f}); splitcp's, {self.splitcp_covered / self.n:.2f}."
        )


class Checked(NamedTuple):
    """A labelled row that belongs to a class."""

    step: int
    label: int
    group: str | None
    covered: bool
    size: int
    is_right: bool | None
    """Its prediction, if that was accepted."""


class Labelled(NamedTuple):
    outcomes: dict[str, LabelledRow]
    """By the image's key, so that one which is labelled twice counts once."""
    tallies: dict[int, Tally]
    """For each step that has labelled images."""
    fault: str | None = None
    """Why labels that are there do not count, some or all."""
    of_no_class: Mapping[str, int] = {}
    """By their keys, the steps of those whose label means 'none of these'. No coverage counts them."""
    n_answered: int = 0
    n_undrawn: int = 0
    """Those of them that the monitor did not ask for."""
    may_be_chosen: bool = False
    """Whether someone may have picked the rows that have labels."""
    rows: Sequence[Checked] = ()

    @staticmethod
    def of(outcomes: dict[str, LabelledRow], fault: str | None = None) -> "Labelled":
        by_step = group([(outcome.step, row) for row, outcome in enumerate(outcomes.values())])
        listed = list(outcomes.values())
        tallies = {step: Tally.of([listed[row] for row in rows]) for step, rows in sorted(by_step.items())}
        return Labelled(outcomes, tallies, fault)

    @property
    def unused(self) -> bool:
        return bool(self.fault) and not self.tallies


Labels = dict[tuple[int, int], int]
"""Classes, by step and row."""


def count_labels(settings: MonitorSettings, ledger: Ledger, classes: Classes) -> Labelled:
    """Of images."""
    reading = (settings, ledger, classes)
    readers = partial(_from_folder, *reading), partial(from_sheet, *reading, "image")
    return gather_labels(ledger, *readers, groups=groups_of_images(settings))


def groups_of_images(settings: MonitorSettings) -> dict[str, str]:
    """By their names, from the table of labels. A fault is only a warning, as for the labels."""
    if not settings.tables.group_column or not (table := settings.labels_table()):
        return {}
    try:
        listed = read_manifest(table.name, table, settings.tables, settings.path)
        listed.require_groups()
    except NoRowsError:
        return {}
    except InputError as error:
        warn(f"The groups were not read. {error}")
        return {}
    return dict(zip(listed.row_names(), read_groups(listed.groups, len(listed)).tolist(), strict=True))


def gather_labels(
    ledger: Ledger, *readers: Callable[[], tuple[Labels, str | None]], groups: Mapping[str, str] | None = None
) -> Labelled:
    """Later ones win. A fault is only a warning, as it must not silence the estimate, which needs no labels."""
    labels: Labels = {}
    faults = []
    for read in readers:
        try:
            found, fault = read()
        except InputError as error:
            found, fault = {}, f"The labels were not used. {error}"
        labels |= found
        if fault:
            warn(fault)
            faults.append(fault)

    outcomes, of_no_class, drawn, n_undrawn = {}, {}, set(drawn_rows(ledger).values()), 0
    checked = []
    for number, rows in group(list(labels)).items():
        columns = {"indices", "splitcp", "accepted", "predicted", GROUP}.intersection(ledger.columns(number))
        keys, table = ledger.keys(number), ledger.read(number, *columns)
        sets = {name: table[name] for name in columns}
        for row in rows:
            # Not the table's take(), which would import pandas.
            label, kept = labels[number, row], {name: column[row].as_py() for name, column in sets.items()}
            n_undrawn += keys[row][1] not in drawn
            if label == NO_CLASS:
                of_no_class[keys[row][1]] = number
            else:
                covered, its_group = label in kept["indices"], kept.get(GROUP) or (groups or {}).get(keys[row][0])
                outcomes[keys[row][1]] = LabelledRow(number, covered, label in kept["splitcp"])
                is_right = kept["predicted"] == label if kept.get("accepted") else None
                checked.append(Checked(number, label, its_group, covered, len(kept["indices"]), is_right))
    found_so_far = Labelled.of(outcomes, " ".join(faults) or None)
    return found_so_far._replace(of_no_class=of_no_class, n_answered=len(labels), n_undrawn=n_undrawn, rows=checked)


def from_sheet(settings: MonitorSettings, ledger: Ledger, classes: Classes, noun: str) -> tuple[Labels, str | None]:
    """A drawn name stands for the image that had it then, wherever that has gone since."""
    entries = read_entries(settings.sheet_path)
    typed = [pair for pair in zip(entries, classes_of(entries, classes), strict=True) if pair[1] is not None]
    if not typed:
        return {}, None
    drawn = drawn_rows(ledger)
    places = {
        id_key(name): (number, row)
        for number in ledger.numbers()
        for row, (name, key) in enumerate(ledger.keys(number))
        if drawn.get(name, key) == key
    }
    labels, faults = {}, []
    for entry, found in typed:
        if not found or len(found) > 1:
            faults.append(f"line {entry.line} ('{entry.label[:80]}' is {'several classes' if found else 'no class'})")
        elif place := places.get(id_key(entry.id)):
            labels[place] = found[0]
        else:
            faults.append(f"line {entry.line} ('{entry.id[:200]}' is no {noun} that the monitor has handled)")
    fault = f"Not counted in {settings.sheet_path}: {list_some(faults, SHOWN_OF_A_KIND)}. Correct that."
    return labels, fault if faults else None


def _from_folder(settings: MonitorSettings, ledger: Ledger, classes: Classes) -> tuple[Labels, str | None]:
    folder, table = settings.path, settings.labels_table()
    listed = _from_table(table, settings) if table else _from_subfolders(folder, classes)
    if not listed.ids:
        return {}, None
    by_name = dict(zip(listed.row_names(), class_indices(listed, classes) or (), strict=True))
    digests = readable_digests(folder, [file for file in listed.ids if (folder / file).is_file()])
    here = {name: digests[file] for name, file in zip(listed.row_names(), listed.ids, strict=True) if file in digests}
    by_digest = {digest: name for name, digest in here.items()}

    labels: Labels = {}
    matched: set[str | None] = set()
    for number in ledger.numbers():
        # A label follows its file's content; once that file has gone, it counts under the name that the file had.
        names = [
            name if name in by_name and here.get(name, digest) == digest else by_digest.get(digest)
            for name, digest in zip(*ledger.read(number, "id", "sha256").to_pydict().values(), strict=True)
        ]
        labels |= {(number, row): by_name[name] for row, name in enumerate(names) if name}
        matched.update(names)
    matched |= {name for name, digest in here.items() if by_digest[digest] in matched}
    return labels, _unmatched(listed, matched, folder) if table else None


def _from_table(table: Path, settings: MonitorSettings) -> ImageSet:
    try:
        listed = read_manifest(table.name, table, settings.tables, settings.path)
    except NoRowsError:
        return ImageSet(table.name, str(settings.path), [], None)
    if listed.labels is None:
        remedy = f"Head their column 'label', or choose it with {setting('label_column')}."
        raise InputError(f"{table} has no labels. {remedy}")
    faults = [fault for fault in listed.faults if not fault.startswith(USUAL_FAULTS)]
    return replace(listed.take([row for row, label in enumerate(listed.labels) if label]), faults=faults)


def _from_subfolders(folder: Path, classes: Classes) -> ImageSet:
    """The nearest folder that is named after a class. A number is as likely a day or a camera."""

    @cache
    def is_class(label: str) -> bool:
        return whole_number(label) is None and len(classes.matches(label, numbers_are_names=False)) == 1

    files = find_images(folder)
    labels = [next(filter(is_class, reversed(file.split("/")[:-1])), "") for file in files]
    return ImageSet(folder.name, str(folder), files, labels).take([row for row, label in enumerate(labels) if label])


def _unmatched(listed: ImageSet, matched: set[str | None], folder: Path) -> str | None:
    rows = zip(listed.row_numbers, listed.row_names(), strict=True)
    if not (strays := [f"row {number} ('{name[:200]}')" for number, name in rows if name not in matched]):
        return None
    found = f"No row of {listed.name} matches an"
    if len(strays) < len(listed):
        found = f"{len(strays):,} of the {len(listed):,} labels in {listed.name} match{'es' * (len(strays) == 1)} no"
    return (
        f"{found} image that the monitor has handled: {list_some(strays, SHOWN_OF_A_KIND)}. "
        f"Give each file's path from {folder}, or wait for its image."
    )

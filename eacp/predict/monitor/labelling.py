"""Labels that turn up after their images, and the coverage that they show."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from scipy.special import betaincinv

from eacp.conformal.classes import Classes, whole_number
from eacp.data.folders import find_manifest
from eacp.data.images import find_images
from eacp.data.imageset import ImageSet
from eacp.data.listing import SHOWN_OF_A_KIND, class_indices
from eacp.data.manifests import NoRowsError, read_manifest
from eacp.errors import InputError, list_some, warn
from eacp.predict.monitor.arrivals import readable_digests
from eacp.predict.monitor.ledger import Ledger
from eacp.predict.monitor.settings import MonitorSettings

# A table of labels is unfinished by nature: it may name files that are not here, and have a correction further down.
USUAL_FAULTS = ("no such file", "listed more than once")


class Tally(NamedTuple):
    """Labelled images, and how many of them have their label in the method's set, and in splitcp's."""

    n: int
    covered: int
    splitcp_covered: int

    @staticmethod
    def pool(tallies: Mapping[int, "Tally"]) -> "Tally":
        return Tally(*map(sum, zip(*tallies.values(), strict=True)))

    @property
    def worse(self) -> float:
        """Both are held to the level: the user gets the one, and the estimate stands in for the other."""
        return min(self.covered, self.splitcp_covered) / self.n

    @property
    def worse_interval(self) -> tuple[float, float]:
        return _interval(min(self.covered, self.splitcp_covered), self.n)

    def metrics(self) -> dict[str, float]:
        low, high = _interval(self.covered, self.n)
        return {
            "n_labelled": self.n,
            "coverage": self.covered / self.n,
            "coverage_low": low,
            "coverage_high": high,
            "splitcp_coverage": self.splitcp_covered / self.n,
        }

    def describe(self) -> str:
        low, high = _interval(self.covered, self.n)
        return (
            f"measured from {self.n:,} label{'s' * (self.n > 1)}, the sets cover {self.covered / self.n:.2f} "
            f"(95% interval {low:.2f} to {high:.2f}); splitcp's, {self.splitcp_covered / self.n:.2f}."
        )


class Labelled(NamedTuple):
    tallies: dict[int, Tally]
    """For each step that has labelled images."""
    fault: str | None = None
    """Why labels that are there do not count, some or all."""

    @property
    def unused(self) -> bool:
        return bool(self.fault) and not self.tallies


def count_labels(settings: MonitorSettings, ledger: Ledger, classes: Classes) -> Labelled:
    """A fault in the labels is only a warning, as it must not silence the estimate, which needs none."""
    try:
        labelled = _count(settings, ledger, classes)
    except InputError as error:
        labelled = Labelled({}, f"The labels were not used. {error}")
    if labelled.fault:
        warn(labelled.fault)
    return labelled


def _count(settings: MonitorSettings, ledger: Ledger, classes: Classes) -> Labelled:
    folder = settings.path
    table = Path(settings.labels).expanduser() if settings.labels else find_manifest(folder)
    listed = _from_table(table, settings) if table else _from_subfolders(folder, classes)
    if not listed.ids:
        return Labelled({})
    by_name = dict(zip(listed.row_names(), class_indices(listed, classes) or (), strict=True))
    digests = readable_digests(folder, [file for file in listed.ids if (folder / file).is_file()])
    here = {name: digests[file] for name, file in zip(listed.row_names(), listed.ids, strict=True) if file in digests}
    by_digest = {digest: name for name, digest in here.items()}

    tallies, matched = {}, set()
    for number in ledger.numbers():
        # A label follows its file's content; once that file has gone, it counts under the name that the file had.
        names = [
            name if name in by_name and here.get(name, digest) == digest else by_digest.get(digest)
            for name, digest in zip(*ledger.read(number, "id", "sha256").to_pydict().values(), strict=True)
        ]
        if labels := {row: by_name[name] for row, name in enumerate(names) if name}:
            matched.update(names)
            columns = ledger.read(number, "indices", "splitcp").take([*labels]).to_pydict().values()
            tallies[number] = Tally(len(labels), *(sum(map(list.__contains__, s, labels.values())) for s in columns))
    matched |= {name for name, digest in here.items() if by_digest[digest] in matched}
    return Labelled(tallies, _unmatched(listed, matched, folder) if table else None)


def _from_table(table: Path, settings: MonitorSettings) -> ImageSet:
    try:
        listed = read_manifest(table.name, table, settings.tables, settings.path)
    except NoRowsError:
        return ImageSet(table.name, str(settings.path), [], None)
    if listed.labels is None:
        raise InputError(f"{table} has no labels. Head their column 'label', or choose it with --label-column.")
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


def _interval(hits: int, n: int) -> tuple[float, float]:
    """Clopper and Pearson's, at 95%. Wilson's is too narrow on a handful of labels."""
    low = betaincinv(hits, n - hits + 1, 0.025) if hits else 0
    high = betaincinv(hits + 1, n - hits, 0.975) if hits < n else 1
    return float(low), float(high)

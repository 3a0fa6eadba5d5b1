"""Labels that turn up after their images, and the coverage that they show."""

from dataclasses import replace
from functools import cache
from pathlib import Path

from eacp.conformal.classes import Classes, whole_number
from eacp.data.folders import find_manifest
from eacp.data.imageset import ImageSet
from eacp.data.labels import class_indices
from eacp.data.manifests import NoRowsError, read_manifest
from eacp.data.reading import TableSettings
from eacp.monitoring.ledger import Ledger


def true_coverage(
    ledger: Ledger, present: ImageSet, table: Path | None, settings: TableSettings, classes: Classes
) -> dict[int, dict[str, float]]:
    """For each step that has labelled images."""
    table = table or find_manifest(Path(present.root))
    labelled = _from_table(table, Path(present.root), settings) if table else _from_subfolders(present, classes)
    if not labelled.ids or not labelled.labels:
        return {}
    by_name = dict(zip(labelled.row_names(), class_indices(labelled, classes) or (), strict=True))
    files = zip(present.row_names(), present.digests, strict=True)
    by_digest = {digest: by_name[name] for name, digest in files if name in by_name}
    # A label whose file has gone still counts, under the name that the file had.
    gone = by_name.keys() - set(present.row_names())

    coverages = {}
    for number in ledger.numbers():
        names, digests = ledger.read(number, "id", "sha256").to_pydict().values()
        labels = [
            by_name[name] if name in gone else by_digest.get(digest)
            for name, digest in zip(names, digests, strict=True)
        ]
        if rows := [row for row, label in enumerate(labels) if label is not None]:
            sets = ledger.read(number, "indices", "splitcp").take(rows).to_pydict()
            coverages[number] = {"n_labelled": float(len(rows))} | {
                metric: sum(labels[row] in each for row, each in zip(rows, sets[column], strict=True)) / len(rows)
                for metric, column in (("coverage", "indices"), ("splitcp_coverage", "splitcp"))
            }
    return coverages


def _from_table(table: Path, folder: Path, settings: TableSettings) -> ImageSet:
    """It is unfinished by nature: it may have blanks, files that are not here, and a correction further down."""
    try:
        listed = read_manifest(table.name, table, settings, folder)
    except NoRowsError:
        return ImageSet(table.name, str(folder), [], None)
    return replace(listed.take([row for row, label in enumerate(listed.labels or ()) if label]), faults=[])


def _from_subfolders(present: ImageSet, classes: Classes) -> ImageSet:
    """The nearest folder that is named after a class. A number is as likely a day or a camera."""

    @cache
    def is_class(label: str) -> bool:
        return whole_number(label) is None and len(classes.matches(label, numbers_are_names=False)) == 1

    labels = [next(filter(is_class, reversed(name.split("/")[:-1])), "") for name in present.ids]
    return replace(present, labels=labels).take([row for row, label in enumerate(labels) if label])

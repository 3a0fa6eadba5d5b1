"""A result's coverage for each class and group, from one lot of sets or from many draws of labels."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.classes.names import NO_CLASS, Classes
from eacp.conformal.sets.breakdown import Breakdown
from eacp.conformal.sets.prediction_sets import PredictionSets
from eacp.data.imageset import ImageSet
from eacp.experiment.results import Result
from eacp.inference.cached.engine import Opened

# How far out a class among a few dozen must lie to be named. There Student's tail is matched to the normal one.
TYPICAL_TAIL = 0.001


def distinct_names(classes: Classes) -> list[str]:
    """ImageNet has two called crane."""
    uses = Counter(classes.short_names)
    return [name + f" ({index})" * (uses[name] > 1) for index, name in enumerate(classes.short_names)]


def with_tables(result: Result, tables: dict[str, Breakdown]) -> Result:
    metrics = dict(result.metrics)
    for kind, table in tables.items():
        metrics |= {f"worst_{kind}_coverage": float(table.coverages.min()), f"{kind}_coverage_gap": table.gap}
    return replace(result, metrics=metrics, tables=tables)


class ClassTally:
    """Of labelled rows. Those of no class, and those whose labels made the sets, are in no figure."""

    def __init__(self, test: Opened, class_names: list[str]) -> None:
        listing, outputs, labels = test
        assert labels is not None
        self._labels, self._draws = labels, 0
        self._kinds = {"class": (class_names, labels)}
        if outputs.groups is not None:
            names, members = np.unique(outputs.groups, return_inverse=True)
            self._kinds["group"] = (names.tolist(), members)
        self._sums = {kind: np.zeros((6, len(names))) for kind, (names, _) in self._kinds.items()}
        self._showings = None
        if isinstance(listing, ImageSet) and listing.stream:
            _, image, times = np.unique(
                np.array(listing.digests)[outputs.places], return_inverse=True, return_counts=True
            )
            self._showings = times[image] if times.max() > 1 else None

    def tables_of(self, sets: PredictionSets) -> dict[str, Breakdown]:
        tables = {}
        for kind, *columns in self._columns(sets):
            table = Breakdown.of(sets._basis.alpha, self._kinds[kind][0], *columns)  # type: ignore[arg-type]
            if self._showings is not None:
                table = replace(table, worth=_rounded(self._rows_of(kind, table.indices)[1]))
            tables[kind] = table
        return tables

    def add_draw(self, sets: PredictionSets) -> None:
        self._draws += 1
        for kind, members, covered, sizes in self._columns(sets):
            sums = self._sums[kind]
            n, hits, size = (np.bincount(members, each, sums.shape[1]) for each in (None, covered, sizes))
            sums += [n, hits, size, n * n, n * hits, hits * hits]

    def tables_of_draws(self, alpha: float) -> dict[str, Breakdown]:
        """Every draw measures the same rows again, so they count once, and for less by the luck of the draws."""
        tables, draws = {}, self._draws
        for kind, sums in self._sums.items():
            present = np.flatnonzero(sums[0]).tolist()
            n, hits, sizes, n_n, n_hits, hits_hits = sums[:, present]
            coverage, (counts, worth) = hits / n, self._rows_of(kind, present)
            scatter = np.maximum(hits_hits - 2 * coverage * n_hits + coverage**2 * n_n, 0)
            variance = scatter * draws / (draws - 1) / n**2
            variance *= (stdtrit(draws - 1, TYPICAL_TAIL) / ndtri(TYPICAL_TAIL)) ** 2
            worth = 1 / (1 / worth + variance / (alpha * (1 - alpha)))
            names = [self._kinds[kind][0][index] for index in present]
            totals = (_rounded(each) for each in (coverage * counts, sizes / n * counts, np.maximum(worth, 0.001)))
            tables[kind] = Breakdown(alpha, present, [*names], counts.tolist(), *totals)
        return tables

    def _columns(self, sets: PredictionSets) -> Iterator[tuple[str, Ints, Mask, Ints]]:
        rows, classes = sets._judged(self._labels)
        covered = sets._holds(classes, rows)
        return ((kind, members[rows], covered, sets.sizes[rows]) for kind, (_, members) in self._kinds.items())

    def _rows_of(self, kind: str, present: list[int]) -> tuple[Ints, Floats]:
        """Their count, and Kish's effective count, as a stream may show one image many times."""
        has_class = self._labels != NO_CLASS
        members = self._kinds[kind][1][has_class]
        counts = np.bincount(members)[present]
        showings = None if self._showings is None else self._showings[has_class]
        return counts, counts**2 / np.bincount(members, showings)[present]


def _rounded(values: Floats) -> list[float]:
    rounded: list[float] = values.round(3).tolist()
    return rounded

"""Prediction sets and the figures that describe them."""

import importlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.blocks import RowSummary
from eacp.conformal.classes.frames import are_indices, as_label_array, check_labels
from eacp.conformal.classes.names import NO_CLASS, Name
from eacp.conformal.classes.pandas_index import aligned
from eacp.conformal.few_labels.audit import Audit, audit_counts
from eacp.conformal.few_labels.drawing import batch_of, draw_rows
from eacp.conformal.few_labels.known import read_known
from eacp.conformal.origin import Origin
from eacp.conformal.sets import metrics
from eacp.conformal.sets.breakdown import Breakdown, Coverage
from eacp.conformal.sets.label_free_figures import Doubt, Settled
from eacp.conformal.sets.provenance import Basis, Maker
from eacp.conformal.shift.familiar import Confidences
from eacp.conformal.shift.signs import Shift
from eacp.conformal.strata import read_groups
from eacp.conformal.tripwire import refuse_predictions, warn_of_labels
from eacp.errors import InputError, list_some, require_package, warn

_ONES_IN_BYTE = np.array([byte.bit_count() for byte in range(256)], np.uint8)
# NumPy has its own from 2.0.
_count_ones = getattr(np, "bitwise_count", _ONES_IN_BYTE.__getitem__)


class NoneCount(NamedTuple):
    rows: int
    """How many belong to no class."""
    empty: int
    """How many of those got an empty set."""


class PredictionSets:
    """A set of classes for each test row, as ``predict`` returns them.

    Wherever labels are asked for, they may be class indices or, if the calibration has them, class names. No
    figure counts the rows whose labels were given as ``known``. Coverage, accuracy and ECE are over the rows that
    belong to a class, so not those with one of the calibration's ``none_labels``.

    Attributes:
        guarantee: For ``certified``, its promise in words. None for the rules that promise nothing under shift, and
            where the rows are plainly unlike those that a saved certificate was made on.
        shift: From a ``Predictor``, the signs of shift: print it, or read its ``has_signs``, ``is_unfamiliar`` and
            ``estimated_coverage``, which is that of plain ``splitcp``. None if the rows are too few to tell.
        details: What the rule found: ``effective_sample_size`` for ``wcp``, ``radius`` for ``rc``.
    """

    def __init__(
        self,
        bits: NDArray[np.uint8],
        n_classes: int,
        doubt: Doubt | Settled,
        basis: Basis,
        maker: Maker,
        none_labels: Sequence[str] = (),
    ) -> None:
        self._bits, self._n_classes, self._doubt = bits, n_classes, doubt
        self._basis, self._maker, self._none_labels = basis, maker, none_labels
        self._names: list[Name] | None = None
        self._index: Any = None
        self._doubts_labels = False
        self._seeds: set[int] = set()
        self.guarantee, self.details = basis.guarantee, maker.threshold.details
        self.shift: Shift | None = None

    def __len__(self) -> int:
        return len(self._bits)

    def __getitem__(self, row: int) -> list[int]:
        """The indices of the classes in one row's set."""
        return np.flatnonzero(np.unpackbits(self._bits[row.__index__()])).tolist()

    def __repr__(self) -> str:
        return f"PredictionSets(rows={len(self)}, classes={self._n_classes}, mean_size={self.mean_size:.2f})"

    def names(self, row: int) -> list[Name]:
        """The names of the classes in one row's set; their indices, if they have no names."""
        return list(map(self._name, self[row]))

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each set, under the inputs' index if they had one.

        ``classes`` and ``indices`` hold lists, as ``names(row)`` and ``sets[row]`` give them. ``p_value`` is NaN
        where only an adapted model ran.
        """
        require_package("pandas")
        indices = [self[row] for row in range(len(self))]
        columns = {"size": self.sizes, "classes": [list(map(self._name, each)) for each in indices], "indices": indices}
        columns["p_value"] = np.nan if self._confidences is None else self.p_values
        return importlib.import_module("pandas").DataFrame(columns, index=self._index)

    @cached_property
    def sizes(self) -> Ints:
        """The number of classes in each set."""
        sizes: Ints = _count_ones(self._bits).sum(axis=1, dtype=np.int64)
        return sizes

    @cached_property
    def entropy_quantile(self) -> float:
        """u, the β-quantile of the rows' entropies, in nats."""
        return self._doubt.entropy_quantile

    @cached_property
    def estimated_coverage(self) -> float | None:
        """An estimate made without labels. It is no guarantee.

        None for ``mass`` and ``auto``, which choose their sets by the same quantity, and for ``certified``.
        """
        return self._doubt.estimated_coverage

    @cached_property
    def mask(self) -> Mask:
        """Shape (rows, classes): whether each class is in each set. The columns are in the calibration's order."""
        return np.unpackbits(self._bits, axis=1, count=self._n_classes).view(np.bool_)

    @cached_property
    def p_values(self) -> Floats:
        """For each row, a conformal p-value for "like the calibration rows", by the frozen model's top probability.

        Of rows that are like them, a share of at most t has a value of t or less. A large one is no assurance.
        """
        if self._confidences is None:
            raise InputError(
                "p-values compare the frozen model's outputs, and only the adapted model ran. "
                "Call predict(data, p_values=True), which runs both."
            )
        return self._confidences.p_values()[-len(self) :]

    @property
    def own_guarantee(self) -> list[Name]:
        """With ``by_class`` or ``groups``: the classes or groups for each of which the rule's guarantee holds.

        Those that share a threshold for lack of labels are not listed. ``splitcp``'s holds only without shift.
        """
        if (division := self._basis.division) is None or self._doubt.saw_all_labels:
            return []
        members = sorted(division.own + division.unbounded)
        return list(map(self._name, members)) if division.by_class else members

    @property
    def mean_size(self) -> float:
        """The mean number of classes in a set."""
        return float(self.sizes[self._counted].mean())

    @property
    def median_size(self) -> float:
        """The median number of classes in a set."""
        return float(np.median(self.sizes[self._counted]))

    @property
    def empty_share(self) -> float:
        """The share of the sets that hold no class."""
        return float((self.sizes[self._counted] == 0).mean())

    def coverage(self, labels: Any) -> float:
        """The share of sets that hold the true label."""
        return float(self._covered(labels).mean())

    def coverage_interval(self, labels: Any) -> tuple[float, float]:
        """Wilson's 95% interval for the coverage, with the calibration held fixed."""
        covered = self._covered(labels)
        return metrics.wilson_interval(int(covered.sum()), len(covered))

    def coverage_by_class(self, labels: Any) -> dict[Any, float]:
        """Coverage for each class that occurs among the labels: by its name if they are names, else by its index."""
        rows, indices = self._judged(labels)
        coverages = metrics.coverage_by_group(self._holds(indices, rows), indices)
        given = as_label_array(aligned(labels, self._index, "labels"))
        if self._names is None or are_indices(given[rows].tolist(), indices):
            return coverages
        return {self._name(index): coverage for index, coverage in coverages.items()}

    def coverage_table(self, labels: Any, groups: Any = None) -> list[Coverage]:
        """A named tuple for each class among the labels, or for each of the rows' ``groups``, the worst first.

        ``is_short`` marks a coverage below the target by more than luck explains, allowing for the table's length.
        """
        rows, indices = self._judged(labels)
        names, members = [*map(self._name, range(self._n_classes))], indices
        if groups is not None:
            found, members = np.unique(read_groups(groups, len(self), self._index)[rows], return_inverse=True)
            names = found.tolist()
        return Breakdown.of(self._basis.alpha, names, members, self._holds(indices, rows), self.sizes[rows]).rows()

    def coverage_by_size(self, labels: Any) -> dict[str, float]:
        """Coverage for each band of set sizes that occurs: 0, 1, 2-3, 4-10, 11-100 and 101+."""
        rows, indices = self._judged(labels)
        return metrics.coverage_by_size(self._holds(indices, rows), self.sizes[rows])

    def accuracy(self, labels: Any) -> float:
        """The model's top-1 accuracy."""
        rows, indices = self._judged(labels)
        return float(np.mean(self._rows.predicted[rows] == indices))

    def ece(self, labels: Any) -> float:
        """The model's expected calibration error, over 15 bins of confidence."""
        rows, indices = self._judged(labels)
        return metrics.expected_calibration_error(self._rows.confidence[rows], self._rows.predicted[rows] == indices)

    def count_none(self, labels: Any) -> NoneCount:
        """How many ``rows`` belong to no class, and how many of them got an ``empty`` set."""
        sizes = self.sizes[self._counted & (self._check(labels) == NO_CLASS)]
        return NoneCount(len(sizes), int(np.count_nonzero(sizes == 0)))

    def sample(self, n: int, seed: int = 0) -> list[int]:
        """Rows to label, drawn at random: the same each time for these outputs, and others for other outputs.

        A larger sample with the same seed starts with the same rows.
        """
        rows: list[int] = draw_rows(len(self), n, seed, self._basis.drawn, batch_of(self._rows)).tolist()
        self._seeds.add(seed)
        return rows

    def audit(self, known: Any, level: float | None = None) -> Audit:
        """Whether the sets hold, by the labels of rows from ``sample``. One may label more and ask again.

        A row that was drawn and has no label could have any, so it widens the interval.

        Args:
            known: ``{row: label}``, or a Series. A row is its position, or its key in the inputs' pandas index.
            level: The least coverage that counts as holding; 1 − α − 0.05 by default.
        """
        alpha, spent, saw_all = self._basis.alpha, self._basis.spent, self._doubt.saw_all_labels
        origin = Origin(class_names=self._names, none_labels=list(self._none_labels))
        rows, labels, skipped = drawn = read_known(
            known, self._rows, self._n_classes, origin, self._index, self._seeds, self._basis.drawn
        )
        if saw_all or (used := np.intersect1d(rows, spent)).size:
            which = "All these rows' labels" if saw_all else f"The labels of row {list_some([*map(str, used)])}"
            remedy = "Audit sets for other data, made without its labels" if saw_all else "Label rows from sample()"
            raise InputError(f"{which} helped to make the sets, so they cannot audit them. {remedy}.")
        asked = {*rows.tolist(), *skipped.tolist()}
        if asked and self._seeds and not any(asked == set(self.sample(len(asked), seed)) for seed in [*self._seeds]):
            warn(
                "These are not the first rows that sample() drew. The verdict stands only if they are a random sample."
            )
        warn_of_labels(self._rows.predicted[rows], labels, self._n_classes)
        refuse_predictions(self._doubt.accuracy, self._rows, drawn)
        rows, labels, _ = drawn.in_scope()
        n_none = len(drawn.rows) - len(rows) if self._none_labels else None
        hits = int(self._holds(labels, rows).sum())
        return audit_counts(hits, len(rows), len(self) - len(spent), alpha, level, n_none, len(skipped))

    @property
    def _rows(self) -> RowSummary:
        return RowSummary._make(values[-len(self) :] for values in self._doubt.rows)

    @cached_property
    def _confidences(self) -> Confidences | None:
        return self._doubt.confidences

    @cached_property
    def _counted(self) -> Mask:
        counted = np.ones(len(self), bool)
        counted[self._basis.spent] = len(self._basis.spent) == len(self)
        return counted

    def _last(self, count: int) -> "PredictionSets":
        """The figures that describe the shift stay those of all rows."""
        if count == len(self):
            return self
        shared = (self._n_classes, self._doubt, self._basis, self._maker, self._none_labels)
        return PredictionSets(self._bits[-count:], *shared)

    def _for_caller(self, names: list[Name] | None, index: Any = None) -> "PredictionSets":
        """Within a run, labels are indices that have been checked. A caller's may be names, or numbered wrongly."""
        self._names, self._index, self._doubts_labels, self._doubt = names, index, True, self._doubt.detached()
        if len(self) >= metrics.FEWEST_FOR_EMPTY and (
            note := metrics.describe_empty(self.empty_share, len(self), self._basis.alpha, "non_empty=True")
        ):
            warn(note)
        return self

    def _name(self, index: int) -> Name:
        return index if self._names is None else self._names[index]

    def _check(self, labels: Any) -> Ints:
        labels = aligned(labels, self._index, "labels")
        indices = check_labels(labels, len(self), self._n_classes, self._names, self._none_labels)
        if self._doubts_labels:
            warn_of_labels(self._rows.predicted, indices, self._n_classes)
        return indices

    def _judged(self, labels: Any) -> tuple[Ints, Ints]:
        """The rows that count and belong to a class, and their classes."""
        indices = self._check(labels)
        if not len(rows := np.flatnonzero(self._counted & (indices != NO_CLASS))):
            raise InputError("None of these rows belongs to a class, so they have no coverage or accuracy.")
        return rows, indices[rows]

    def _covered(self, labels: Any) -> Mask:
        rows, indices = self._judged(labels)
        return self._holds(indices, rows)

    def _holds(self, indices: Ints, rows: Ints) -> Mask:
        byte, bit = np.divmod(indices, 8)
        covered: Mask = (self._bits[rows, byte] & (128 >> bit)) > 0
        return covered

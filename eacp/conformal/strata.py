"""A threshold for each class, or for each group of rows: who has enough labels for one, and who must share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.blocks import Block, Selector
from eacp.conformal.classes.names import Name, as_name, spell, spell_group
from eacp.conformal.classes.pandas_index import aligned
from eacp.conformal.few_labels.known import is_blank
from eacp.errors import InputError, list_some

Groups = NDArray[np.str_]
"""Each row's group, by name."""
Rank = Callable[[int], int]
"""From a count of labelled rows, how many of them must score no higher than a class. 0 where they are too few."""

NO_GROUP = "(blank)"


def read_groups(groups: Any, n_rows: int, index: Any = None) -> Groups:
    """As text, so that 3, 3.0 and '3' are one group."""
    groups = aligned(groups, index, "groups")
    listed = [groups] if isinstance(groups, str) or not hasattr(groups, "__iter__") else list(groups)
    if len(listed) != n_rows or getattr(groups, "ndim", 1) > 1 or isinstance(groups, dict):
        raise InputError(f"groups must name one group for each of the {n_rows:,} rows, as a list or a single column.")
    return np.array([NO_GROUP if is_blank(group) else spell_group(spell(as_name(group))) for group in listed], np.str_)


class Division(NamedTuple):
    """Of the classes, by index, or of the groups, by name."""

    by_class: bool
    own: list[Any]
    pooled: list[Any]
    """With too few labels each, they share a threshold."""
    unbounded: list[Any]
    """With too few even together, they admit everything, which keeps the guarantee."""

    def describe_shortage(self, class_names: list[Name] | None) -> str | None:
        if not (short := self.pooled or self.unbounded):
            return None
        names = list_some([str(class_names[each] if self.by_class and class_names else each) for each in short])
        kind, kinds = ("class", "classes") if self.by_class else ("group", "groups")
        if self.pooled:
            outcome = "They share one, so none of them has a guarantee of its own"
        else:
            outcome = "So every set holds them" if self.by_class else "So their sets hold every class"
        return (
            f"{len(short):,} of {len(short) + len(self.own):,} {kinds} have too few labels for a threshold of their "
            f"own ({names}). {outcome}. Label more rows: each {kind} needs about 1/alpha, or more with a confidence."
        )


@dataclass(frozen=True)
class Strata:
    """A class or a new row is compared only with the labelled rows of its own stratum."""

    of_labelled: Ints
    of_member: Ints
    """For each class, or for each new row."""
    rank: Rank
    division: Division

    @staticmethod
    def by_class(labels: Ints, n_classes: int, rank: Rank) -> "Strata":
        return _divide(labels, np.arange(n_classes), list(range(n_classes)), rank, by_class=True)

    @staticmethod
    def by_group(labelled: Groups | None, new: Groups | None, rank: Rank) -> "Strata":
        if new is None:
            raise InputError("A threshold for each group needs each new row's group. Give them.")
        if labelled is None:
            raise InputError("This calibration does not know its rows' groups. Make it again, and give them.")
        names, numbers = np.unique(np.concatenate([labelled, new]), return_inverse=True)
        return _divide(numbers[: len(labelled)], numbers[len(labelled) :], names.tolist(), rank, by_class=False)

    def thresholds(self, scores: Floats) -> Floats:
        """For each member, from the labelled rows' scores."""
        order = np.lexsort((scores, self.of_labelled))
        counts = np.bincount(self.of_labelled, minlength=self.of_member.max() + 1)
        ranks = _ranks(counts, self.rank)
        rising = np.append(scores[order], 0.0)
        found: Floats = rising[np.where(ranks > 0, np.cumsum(counts) - counts + ranks - 1, -1)][self.of_member]
        return found

    def parts(self, block: Block) -> Iterator[tuple[Mask, Mask, Mask]]:
        """For each stratum: its labelled rows, and the block's rows and classes that are compared with them."""
        every_row, every_class = (np.ones(length, bool) for length in block.values.shape)
        members = self.of_member if self.division.by_class else self.of_member[block.rows]
        for stratum in np.unique(members):
            chosen = members == stratum
            yield (
                self.of_labelled == stratum,
                *((every_row, chosen) if self.division.by_class else (chosen, every_class)),
            )

    def spread(self, values: Floats, block: Block) -> Floats:
        """The members' values, in a shape to compare with a block's scores."""
        return values if self.division.by_class else values[block.rows, None]


@dataclass(frozen=True)
class Stratified:
    """A selector that says how it divided."""

    select: Selector
    division: Division

    def __call__(self, block: Block) -> Mask:
        return self.select(block)


def _divide(of_labelled: Ints, of_member: Ints, names: list[Any], rank: Rank, *, by_class: bool) -> Strata:
    counts, pool = np.bincount(of_labelled, minlength=len(names)), len(names)
    has_own = _ranks(counts, rank) > 0
    stratum, present = np.where(has_own, np.arange(len(names)), pool), np.unique(of_member)
    own, short = ([names[each] for each in present if has_own[each] == wanted] for wanted in (True, False))
    pooled, unbounded = (short, []) if rank(int(counts[~has_own].sum())) else ([], short)
    return Strata(stratum[of_labelled], stratum[of_member], rank, Division(by_class, own, pooled, unbounded))


def _ranks(counts: Ints, rank: Rank) -> Ints:
    distinct, which = np.unique(counts, return_inverse=True)
    ranks: Ints = np.array([rank(int(count)) for count in distinct])[which]
    return ranks

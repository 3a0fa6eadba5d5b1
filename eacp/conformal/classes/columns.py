"""Which of a table's columns of numbers are classes: one rule for files and DataFrames, as docs/your-data.md has it."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Floats
from eacp.conformal.classes import headings
from eacp.conformal.classes.headings import SURE_OUTPUTS, key, split_heading
from eacp.conformal.classes.names import Classes, own_parts, whole_number
from eacp.conformal.scale import SUM_TOLERANCE, sum_to
from eacp.errors import InputError, list_some

SAMPLE_ROWS = 1000
MOST_STRAYS = 12
# On fewer rows, a few logits could sum to 1 by luck.
FEWEST_ROWS_TO_SUM = 5
FEWEST_ROWS_TO_JUDGE = 16
# With so many rows for each class, a column that no row has for its label may well be no class.
ROWS_FOR_EACH_CLASS = 5
NO_CLASSES = frozenset(headings.LABELS + headings.MEASURES + headings.IDS) - {"target"}
# A class can be called 'file', 'target' or 'date', so these names rule out only whole numbers.
SELDOM_CLASSES = frozenset(headings.ROW_NAMES + headings.LABELS + headings.LOOSE_LABELS + headings.DETAILS)
NUMBERED_OTHERS = re.compile(r"(feat(ure)?s?|emb(ed(ding)?)?s?|b?box|unnamed|indexlevel)\d+")


class Family(NamedTuple):
    """Columns by their places, what their names share, and what is each one's own."""

    places: list[int]
    shared: str
    own: list[str]

    @property
    def numbers(self) -> list[int] | None:
        return [*map(int, self.own)] if all(own.removeprefix("-").isdecimal() for own in self.own) else None


def class_columns(
    names: Sequence[str], sample: Floats, labels: Collection[str], subject: str, outputs: str = "auto"
) -> Family | None:
    """From the first rows. A column that a label names is a class, whatever else its name means."""
    words, parts = {label for label in labels if whole_number(label) is None}, [*map(split_heading, names)]
    named = labelled_columns([*names], words)
    named |= {place for place, each in enumerate(parts) if each and key(each[0]) in SURE_OUTPUTS and each[1] in words}
    with np.errstate(invalid="ignore"):
        fractional = set(np.flatnonzero(((sample % 1 > 0) | np.isinf(sample)).any(axis=0)).tolist())
    likely = [place for place, name in enumerate(names) if place in named or _may_be_class(name, place in fractional)]

    def summing(places: list[int]) -> list[int] | None:
        found = distribution_columns(sample[:, places], [at for at, place in enumerate(places) if place in named])
        return found and [places[at] for at in found]

    # 'type1' and 'type2' beside 'normal' are three classes, so a numbering starts at 0.
    marked = {
        family.shared: family.places
        for family in _families(names, likely)
        if key(family.shared) in SURE_OUTPUTS
        or (named <= set(family.places) and fractional & set(family.places) and 0 in (family.numbers or ()))
    }
    if marked:
        places = marked[shared := choose_outputs(marked, subject, outputs)]
        # The sums show whether prob_id and prob_max are classes.
        places = summing([at for at, each in enumerate(parts) if each and key(each[0]) == key(shared)]) or places
    else:
        # Whole numbers at either edge count or label the rows, but a binary model's first logit is 0.
        span = sorted(fractional.intersection(likely) | named) or [len(names)]
        inner = [
            place for place in likely if span[0] <= place <= span[-1] or (fractional and not sample[:, place].any())
        ]
        places = summing(sorted({*likely, *fractional})) or summing(likely) or inner
    if len(places) < 2:
        return None
    whole = (family for family in _families(names, places) if family.places == places)
    return next(whole, Family(places, "", [names[place] for place in places]))


def choose_outputs(found: Collection[str], subject: str, outputs: str) -> str:
    if (best := headings.preferred(found, outputs)) is None and len(found) > 1:
        listed = list_some([f"'{name}'" for name in found])
        raise InputError(
            f"There are several sets of numbers in {subject}: {listed}. Name the outputs 'logits' or 'probabilities'."
        )
    return best or next(iter(found))


def _may_be_class(name: str, has_fractions: bool) -> bool:
    if key(name) in NO_CLASSES or headings.is_summary(name) or NUMBERED_OTHERS.fullmatch(key(name)):
        return False
    return has_fractions or not (key(name) in SELDOM_CLASSES or headings.is_index_name(name))


def _families(names: Sequence[str], places: list[int]) -> list[Family]:
    members: dict[str, list[tuple[int, str, str]]] = defaultdict(list)
    for place in places:
        if parts := split_heading(names[place]):
            members[key(parts[0])].append((place, *parts))
    families = []
    for each in (each for each in members.values() if len(each) > 1):
        own = [own for _, _, own in each]
        bare = [name.lstrip(headings.SIGNS) for name in own]
        # A sign that every name has only parts it from the rest of its heading.
        is_shared = len({name.removesuffix(rest) for name, rest in zip(own, bare, strict=True)}) == 1
        families.append(Family([place for place, _, _ in each], each[0][1], bare if is_shared else own))
    return families


def distribution_columns(values: Floats, named: Collection[int] = ()) -> list[int] | None:
    """The columns that add up to a distribution in each row: as probabilities, percentages or their logarithms.

    Args:
        named: Columns that are known to be classes.
    """
    values = values[:SAMPLE_ROWS]
    if not values.size:
        return None
    with np.errstate(over="ignore"):
        for shares in (values, values / 100, np.exp(values)):
            found = _summing_to_one(shares)
            if found is not None and set(named) <= set(found):
                return found
    return None


def _summing_to_one(shares: Floats) -> list[int] | None:
    """Matching pursuit: what the rows have in excess of 1 is explained by one stray column after another."""
    in_range = (shares >= 0) & (shares <= 1 + SUM_TOLERANCE)
    possible = np.flatnonzero(in_range.mean(axis=0) > 0.9)
    shares = shares[in_range[:, possible].all(axis=1)][:, possible]
    if len(possible) < 2 or not len(shares):
        return None
    excess = shares.sum(axis=1) - 1
    least_error = float(np.abs(excess).max())
    best = possible if sum_to(1, shares).all() else None
    if len(shares) < FEWEST_ROWS_TO_SUM:
        return possible.tolist() if best is not None and in_range.all() else None

    tried: list[int] = []
    unexplained, lengths = excess, np.maximum(np.linalg.norm(shares, axis=0), 1e-12)
    while least_error > 1e-5 and len(tried) < min(MOST_STRAYS, len(possible)):
        tried.append(int(np.argmax(np.abs(unexplained @ shares) / lengths)))
        weights = np.linalg.lstsq(shares[:, tried], excess, rcond=None)[0]
        unexplained = excess - shares[:, tried] @ weights
        strays = np.unique(np.array(tried)[weights > 0.5])
        error = float(np.abs(excess - shares[:, strays].sum(axis=1)).max())
        # A small stray hides within the tolerance, but leaving it out improves the sums as no rounding could.
        rest = np.delete(shares, strays, axis=1)
        if rest.shape[1] > 1 and (sum_to(1, rest).all() if best is None else error <= least_error / 10):
            best, least_error = np.delete(possible, strays), error
    return None if best is None else best.tolist()


def labelled_columns(names: list[str], labels: Collection[str]) -> set[int]:
    """Those whose name is a label."""
    classes = Classes(len(names), names)
    return {index for label in labels for index in classes.matches(label)}


def doubt_logit_columns(
    read_logits: Callable[[], NDArray[Any]], names: list[str], labels: Collection[str], subject: str, remedy: str
) -> None:
    """Logits add up to nothing, so only the labels and the values' look can betray a column of something else.

    Args:
        labels: The distinct ones.
    """
    seen = {index for indices in Classes(len(names), names).look_up(labels).values() for index in indices}
    by_name = bool(labelled_columns(names, labels))
    absent = [index for index in range(len(names)) if index not in seen and (by_name or index > max(seen, default=0))]
    if not 0 < len(absent) <= min(len(seen), MOST_STRAYS) or own_parts(names) != names:
        return
    logits = read_logits()
    values = np.asarray(logits[:: math.ceil(len(logits) / SAMPLE_ROWS)], np.float64)
    if len(values) < FEWEST_ROWS_TO_JUDGE or distribution_columns(values):
        return
    # Indices do not say which column is the one too many.
    if strays := [index for index in (absent if by_name else range(len(names))) if _is_unlike(values, index, absent)]:
        listed = list_some([f"'{names[index][:40]}'" for index in strays])
        raise InputError(f"In {subject}, the numbers in {listed} look unlike logits, and no label names them. {remedy}")
    if len(logits) >= ROWS_FOR_EACH_CLASS * len(names):
        listed = list_some([f"'{names[index][:40]}'" for index in absent])
        raise InputError(f"In {subject}, no row has the label {listed}, so that column may be no class. {remedy}")


def _is_unlike(logits: Floats, column: int, absent: list[int]) -> bool:
    own, others = logits[:, column], np.delete(logits, [column, *absent], axis=1)
    if not others.size:
        return False
    is_never_negative = (own >= 0).all() and (others < 0).mean() > 0.2
    return bool(is_never_negative or (own > others.max(axis=1)).mean() > (0.5 if column in absent else 0.98))

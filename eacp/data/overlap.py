"""Find the calibration rows among the test rows, which would flatter every figure.

Rows can also be equal by chance, as a forest's votes and short texts are, and to drop those would bias the figures. So
equal or similar rows count as copies only where there are far more of them than chance explains.
"""

import sys
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import islice, starmap
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc, softmax

from eacp.data.images.decoding import preview
from eacp.data.imageset import ImageSet
from eacp.data.listing import VALIDATION_NAME, Listing
from eacp.data.saved import SavedSet
from eacp.data.textfiles import read_bytes
from eacp.data.textset import TextSet
from eacp.errors import InputError, setting

AnyListing = TypeVar("AnyListing", bound=Listing)
RISK = 1e-4
SHORT, MIDDLING, LONG = range(30), range(30, 70), range(70, sys.maxsize)
"""Lengths of texts, in bytes. Different people often write the same short one, and never the same long one."""
MOST_PAIRS, THUMBNAIL = 64, (12, 12)
MOST_DOUBTFUL = 0.05
"""The share of the test rows that may be left out without being known one by one for copies."""
HALVES = f"{setting('calibration', 'DATA#calibration')} {setting('shifts', 'DATA#test')}"
REMEDY = f"Test on other rows, or use the two halves: {HALVES}"


def without_calibration(shift: AnyListing, calibration: Listing) -> AnyListing:
    copies = find_copies(shift, calibration)
    if len(copies) == len(shift):
        raise InputError(
            f"Every {shift.noun} of {shift.name} is in the calibration data {calibration.name}, or is a copy of one "
            f"there, so nothing is left to measure on. {REMEDY}"
        )
    return shift.take([row for row in range(len(shift)) if row not in copies]) if copies else shift


def find_copies(shift: Listing, calibration: Listing, *, refuse_unclear: bool = True) -> set[int]:
    """The rows of the shift that are calibration rows, as they are or corrupted."""
    if type(shift) is not type(calibration):
        return set()
    known = {name for names in _identities(calibration) for name in names}
    copies = {row for row, names in enumerate(_identities(shift)) if not known.isdisjoint(names)}
    if shift.root == calibration.root and not isinstance(shift, ImageSet):
        return copies  # any other rows of one file are other rows
    if isinstance(shift, ImageSet):
        return copies | _namesakes(shift, calibration, copies)
    for keys, theirs, is_fine in _contents(shift, calibration):
        ours = {row: key for row, key in keys.items() if row not in copies}
        if not are_shared([*ours.values()], [*theirs.values()], is_fine=is_fine):
            continue
        counts = Counter(theirs.values())
        equal = {row for row, key in ours.items() if key in counts}
        if sum(counts[ours[row]] > 1 for row in equal) <= MOST_DOUBTFUL * len(shift):
            copies |= equal
        elif refuse_unclear:
            raise InputError(
                f"{shift.name} holds {shift.noun}s of the calibration data {calibration.name}, but so many are alike "
                f"that the copies cannot be told from the rest. {REMEDY}"
            )
    return copies | _namesakes(shift, calibration, copies)


def are_shared(one: Sequence[Hashable], other: Sequence[Hashable], *, is_fine: bool) -> bool:
    """Whether two samples have more values in common than their repeats within explain.

    If both are drawn alike, a value that comes just twice is split between them as any two rows would be.

    Args:
        is_fine: Whether the values are so varied that, if none repeats within, even one in common is no chance.
    """
    ours, theirs = Counter(one), Counter(other)
    if is_fine and len(theirs) == len(other) and all(count == 1 or key in theirs for key, count in ours.items()):
        return not theirs.keys().isdisjoint(ours)
    twice = [key for key, count in (ours + theirs).items() if count == 2]
    across = sum(ours[key] == 1 for key in twice)
    return bool(across and bdtrc(across - 1, len(twice), 2 * len(one) * len(other) / len([*one, *other]) ** 2) < RISK)


def _identities(listing: Listing) -> Iterator[list[Hashable]]:
    """For each row, what only it and its copies have."""
    root = Path(listing.root).resolve()
    for row, (name, origin) in enumerate(zip(listing.ids, listing.origins(), strict=True)):
        if isinstance(listing, SavedSet):
            yield [(listing.file_digest, name)]
        elif isinstance(listing, ImageSet):
            yield [f"{root}/{name}", *listing.digests[row : row + 1], *filter(VALIDATION_NAME.fullmatch, [origin])]
        else:
            yield [(root, name, listing.digests[row])]


Keys = dict[int, Hashable]


def _contents(shift: Listing, calibration: Listing) -> Iterator[tuple[Keys, Keys, bool]]:
    """Ways to call rows equal, each with whether it is fine."""
    if isinstance(shift, TextSet) and isinstance(calibration, TextSet):
        for lengths in (LONG, MIDDLING, SHORT):
            ours, theirs = _texts(shift, lengths), _texts(calibration, lengths)
            one, other = {*ours.values()}, {*theirs.values()}
            # Either file may have been rid of its repeats, which hides how common they are.
            if lengths != SHORT or 2 * len(one & other) > min(len(one), len(other)):
                yield ours, theirs, lengths == LONG
    elif isinstance(shift, SavedSet) and isinstance(calibration, SavedSet) and shift.n_classes == calibration.n_classes:
        exact, rounded = zip(_outputs(shift), _outputs(calibration), strict=True)
        yield *exact, (shift.n_classes or 0) > 2
        yield *rounded, False


def _texts(listing: TextSet, lengths: range) -> Keys:
    texts = (" ".join(text.split()) for text in listing.texts)
    return {row: text for row, text in enumerate(texts) if len(text.encode()) in lengths}


def _outputs(listing: SavedSet) -> tuple[Keys, Keys]:
    """Each row in float32; and its top probabilities, rounded, which survive a softmax and a file with few digits."""
    values = listing.values().astype(np.float32)
    tops = np.sort(values if listing.are_probabilities else softmax(values, axis=1), axis=1)[:, -3:]
    exact: Keys = {row: hash(each.tobytes()) for row, each in enumerate(values)}
    return exact, dict(enumerate(map(tuple, np.rint(tops.astype(np.float64) * 1e4).tolist())))


def _namesakes(shift: Listing, calibration: Listing, found: set[int]) -> set[int]:
    """The rows with the name and label of a calibration row, if they are its corrupted copies.

    Names such as 001.jpg or a position recur by chance too. Then a row is no more like its namesake than like another
    calibration row with that label.
    """
    if not (shift.labels and (labels := calibration.labels)) or shift.n_classes != calibration.n_classes:
        return set()
    place_of = {name: row for row, name in enumerate(_names(calibration))}
    namesakes = {row: place_of[name] for row, name in enumerate(_names(shift)) if name in place_of and row not in found}
    rows_of: dict[str, list[int]] = {}
    for row, label in enumerate(labels):
        rows_of.setdefault(label, []).append(row)
    # A stream shows an image many times, which must count once.
    pairs = [(row, own) for own, row in {own: row for row, own in namesakes.items()}.items()]
    pairs = [(row, own) for row, own in pairs if len(rows_of[labels[own]]) > 1]
    if 0.5 ** len(pairs) >= RISK:
        return set()
    rng, ours, theirs = np.random.default_rng(0), _looks(shift), _looks(calibration)

    def lead(row: int, own: int) -> float:
        alike, look = rows_of[labels[own]], ours(row)
        other = alike[(alike.index(own) + rng.integers(1, len(alike))) % len(alike)]
        return float(np.linalg.norm(look - theirs(other)) - np.linalg.norm(look - theirs(own)))

    leads = [*islice(filter(None, starmap(lead, rng.permutation(pairs)[: 16 * MOST_PAIRS].tolist())), MOST_PAIRS)]
    wins = sum(each > 0 for each in leads)
    return set(namesakes) if wins and bdtrc(wins - 1, len(leads), 0.5) < RISK else set()


def _names(listing: Listing) -> Iterator[tuple[str, str]]:
    names = listing.row_names() if isinstance(listing, SavedSet) else listing.ids
    stems = (Path(name).stem for name in names) if isinstance(listing, ImageSet) else names
    return zip(stems, listing.labels or (), strict=True)


def _looks(listing: Listing) -> Callable[[int], NDArray[Any]]:
    """For a row, numbers that a corruption changes little."""
    if isinstance(listing, ImageSet):
        return lambda row: _standardised(_thumbnail(listing.path(row)))
    if isinstance(listing, SavedSet):
        values, are_probabilities = listing.values(), listing.are_probabilities

        def of_outputs(row: int) -> NDArray[Any]:
            own = values[row].astype(np.float64)
            logits = np.log(own.clip(1e-6)) if are_probabilities else own.clip(-1e4)
            # Of two classes, standardising leaves only which one leads.
            return np.append(_standardised(logits), softmax(logits).max())

        return of_outputs
    return lambda row: np.frombuffer(bytes.fromhex(listing.digests[row]), np.uint8).astype(np.float64)


def _standardised(numbers: NDArray[Any]) -> NDArray[Any]:
    centred = numbers.ravel() - numbers.mean()
    return np.asarray(centred / (np.linalg.norm(centred) or 1))


def _thumbnail(path: Path) -> NDArray[Any]:
    try:
        picture = preview(read_bytes(path), path)
    except InputError:  # the pass that reads it says so
        return np.zeros(THUMBNAIL)
    return np.asarray(picture.convert("L").resize(THUMBNAIL), np.float64)

"""Choose the rows that a run uses (a half, a sample, the readable ones), and pin their content."""

from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from eacp.data.images.decoding import REMEDY
from eacp.data.images.survey import survey_readable
from eacp.data.imageset import ImageSet
from eacp.data.inputs import InputSet
from eacp.data.listing import Listing, refuse_faults
from eacp.data.names import parse_data
from eacp.data.overlap import find_copies, without_calibration
from eacp.data.saved import SavedSet
from eacp.errors import InputError, list_some, name_obstacle, warn
from eacp.store.files import open_plain

AnyListing = TypeVar("AnyListing", bound=Listing)


def choose_half(listing: AnyListing, seed: int) -> AnyListing:
    refuse_faults(listing)
    if half := parse_data(listing.name).half:
        listing = listing.half(half, seed)
        if not listing.ids:
            raise InputError(f"{listing.name} is empty, as the data has too few rows to halve. Use all of it.")
    return listing


def narrow(listing: AnyListing, limit: int | None, seed: int) -> AnyListing:
    """The half that the name asks for, and a sample of it. A stream was drawn under both already."""
    is_stream = isinstance(listing, ImageSet) and listing.stream
    return listing if is_stream else choose_half(listing, seed).sample(limit, seed)


def choose_rows(
    listing: InputSet | SavedSet, limit: int | None, seed: int, *, skip_unreadable: bool, mask_classes: bool
) -> InputSet | SavedSet:
    listing = narrow(listing, limit, seed)
    if isinstance(listing, SavedSet):
        return listing.with_digests()
    if not isinstance(listing, ImageSet):
        return listing
    listing = replace(listing, kept_classes=listing.kept_classes if mask_classes else None, corruption_seed=seed)
    return drop_unreadable(listing) if skip_unreadable else listing.with_digests()


def keep_apart(shift: AnyListing, calibration: Listing, protocol: str) -> tuple[AnyListing, int]:
    """The shift without the calibration's rows, and how many those are. The authors' code keeps them."""
    if protocol == "authors":
        return shift, len(find_copies(shift, calibration, refuse_unclear=False))
    rest = without_calibration(shift, calibration)
    return rest, len(shift) - len(rest)


def drop_unreadable(images: ImageSet) -> ImageSet:
    """The readable images, with their digests. Each file's content is tried once, and the verdict kept."""
    present = images.take([row for row, path in enumerate(images.paths()) if _opens(path)]).with_digests()
    verdicts = survey_readable(present.paths(), present.digests, images.root, images.bits)
    readable = present.take([row for row, is_readable in enumerate(verdicts) if is_readable])
    skipped = sorted(set(images.ids) - set(readable.ids))
    if not readable.ids:
        raise InputError(f"None of the {len(images):,} images of {images.name} can be read. Check the files.")
    if skipped:
        warn(
            f"{images.name}: skipped {len(skipped):,} of {len(images):,} images as unreadable: {list_some(skipped, 20)}"
        )
    return replace(readable, skipped=skipped)


def refuse_non_files(images: ImageSet) -> None:
    """Pipes, devices and broken links, which show without a file being read."""
    for path in (Path(images.root, name) for name in dict.fromkeys(images.ids)):
        if kind := name_obstacle(path):
            raise InputError(f"Cannot read {path}: it is {kind}. {REMEDY}")


def _opens(path: Path) -> bool:
    try:
        open_plain(path).close()
    except OSError:
        return False
    return True

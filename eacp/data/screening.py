"""Find the images that cannot be read, for a run that is to skip them."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from eacp.data.images import decode
from eacp.data.imageset import ImageSet
from eacp.errors import InputError, list_some, warn
from eacp.store.files import key_of
from eacp.store.index import recall, remember


def drop_unreadable(images: ImageSet) -> ImageSet:
    """The readable images, with their digests. Each file's content is tried once, and the verdict kept."""
    present = images.take([row for row in range(len(images)) if _opens(images.path(row))]).with_digests()
    key = key_of(["readable", images.root])
    verdicts: dict[str, bool] = recall(key) or {}
    untried = {digest: present.path(row) for row, digest in enumerate(present.digests) if digest not in verdicts}
    if untried:
        with ThreadPoolExecutor() as pool:
            verdicts |= zip(untried, pool.map(_decodes, untried.values()), strict=True)
        remember(key, verdicts)

    readable = present.take([row for row, digest in enumerate(present.digests) if verdicts[digest]])
    skipped = sorted(set(images.ids) - set(readable.ids))
    if not readable.ids:
        raise InputError(f"None of the {len(images):,} images of {images.name} can be read. Check the files.")
    if skipped:
        warn(
            f"{images.name}: skipped {len(skipped):,} of {len(images):,} images as unreadable: {list_some(skipped, 20)}"
        )
    return replace(readable, skipped=skipped)


def _opens(path: Path) -> bool:
    try:
        path.open("rb").close()
    except OSError:
        return False
    return True


def _decodes(path: Path) -> bool:
    try:
        decode(path.read_bytes(), path)
    except InputError:
        return False
    return True

"""Find the images that cannot be read."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from eacp.data.images.decoding import DECODING_VERSION, REMEDY, decode
from eacp.data.imageset import ImageSet
from eacp.errors import InputError, list_some, name_obstacle, warn
from eacp.store.files import key_of, open_plain
from eacp.store.index import recall, remember


def drop_unreadable(images: ImageSet) -> ImageSet:
    """The readable images, with their digests. Each file's content is tried once, and the verdict kept."""
    present = images.take([row for row in range(len(images)) if _opens(images.path(row))]).with_digests()
    key = key_of(["readable", DECODING_VERSION, images.root])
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


def _decodes(path: Path) -> bool:
    try:
        with open_plain(path) as file:
            decode(file.read(), path, quiet=True)
    except InputError:
        return False
    return True

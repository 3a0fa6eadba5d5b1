"""One image as the model sees it: decoded, framed and perhaps corrupted."""

import hashlib

from PIL import Image

from eacp.data.corruptions import corrupt
from eacp.data.images import decode
from eacp.data.imageset import ImageSet
from eacp.errors import EacpError
from eacp.models.preprocessing import Preprocessing
from eacp.store.files import open_plain


def read_picture(images: ImageSet, row: int, preprocessing: Preprocessing) -> Image.Image:
    path = images.path(row)
    try:
        with open_plain(path) as file:
            content = file.read()
    except OSError as error:
        raise EacpError(f"Cannot read {path} any more: {error.strerror}. Run again.") from error
    if hashlib.sha256(content).hexdigest() != images.digests[row]:
        raise EacpError(f"{path} changed during this run. Run again.")
    picture = preprocessing.frame(decode(content, path, quiet=True), framed=images.is_framed(row))
    corruption, severity = images.condition(row)
    if images.on_the_fly and corruption:
        return corrupt(picture, corruption, severity, f"{images.corruption_seed} {images.digests[row]}")
    return picture

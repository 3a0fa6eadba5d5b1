"""From an image file's bytes to an upright RGB picture."""

import io
import struct
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from PIL import Image, ImageOps, UnidentifiedImageError

from eacp.data.images.depth import Samples, describe_doubt, read_samples, to_eight_bits
from eacp.data.images.png import trim_metadata
from eacp.data.images.tiff import is_deep_tiff, read_tiff
from eacp.data.limits import MOST_PIXELS, check_picture_size
from eacp.errors import EacpWarning, InputError, warn

# Raise it when some file's picture, or whether it can be read, changes: the cache must not serve the earlier result.
DECODING_VERSION = 2
# Naming the formats keeps Pillow from handing a file to an outside program, as it does with PostScript.
FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", *(["AVIF"] if find_spec("PIL.AvifImagePlugin") else []))
REMEDY = "Replace it, or add --skip-unreadable."


class Decoded(NamedTuple):
    picture: Image.Image
    doubtful_bits: int | None = None
    """How many bits its values use, where that is fewer than the file allows and the file does not say so."""


def decode(content: bytes, path: Path | str, *, quiet: bool = False) -> Image.Image:
    """Quiet is for the images of a listing, which warns of doubtful depths once for all of them."""
    picture, bits = decode_with_depth(content, path)
    if bits and bits > 8 and not quiet:
        warn(describe_doubt({bits: []}))
    return picture


def decode_with_depth(content: bytes, path: Path | str) -> Decoded:
    try:
        if is_deep_tiff(io.BytesIO(content)):
            return _from_samples(read_tiff(content, path))
        content = trim_metadata(content)
        with Image.open(io.BytesIO(content), formats=FORMATS) as image:
            check_picture_size(*image.size, path)
            if samples := read_samples(image, content):
                return _from_samples(samples)
            image.load()
            return Decoded(_to_rgb(_upright(image)))
    except (InputError, MemoryError, EacpWarning):
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning) as error:
        raise InputError(f"{path} has more pixels than the limit of {MOST_PIXELS:,}. Scale it down.") from error
    except Exception as error:  # a damaged file fails in many ways
        cause = (
            "it is not an image in a known format"
            if isinstance(error, UnidentifiedImageError)
            else str(error).rstrip(".")
        )
        raise InputError(f"Cannot read the image {path}: {cause}. {REMEDY}") from error


def _from_samples(samples: Samples) -> Decoded:
    image, bits = to_eight_bits(samples)
    return Decoded(_to_rgb(_upright(image)), bits)


def _upright(image: Image.Image) -> Image.Image:
    # Cameras write faulty EXIF data around sound pictures.
    with suppress(ValueError, SyntaxError, TypeError, struct.error):
        ImageOps.exif_transpose(image, in_place=True)
    return image


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")

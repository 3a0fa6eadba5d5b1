"""From an image file's bytes to an upright RGB picture."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

from PIL import Image, ImageOps, PngImagePlugin, UnidentifiedImageError

from eacp.data.images.deep import is_deep, read_deep
from eacp.data.limits import MOST_METADATA_BYTES, MOST_PIXELS, check_picture_size
from eacp.errors import EacpWarning, InputError, setting, warn

# Raise it when some file's picture, or whether it can be read, changes: the cache must not serve the earlier result.
DECODING_VERSION = 3
# Naming the formats keeps Pillow from handing a file to an outside program, as it does with PostScript.
FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", *(["AVIF"] if find_spec("PIL.AvifImagePlugin") else []))
REMEDY = f"Replace it, or leave it out with {setting('skip_unreadable')}."
# Editors write colour profiles and texts beyond Pillow's 1 MB.
PngImagePlugin.MAX_TEXT_CHUNK = max(PngImagePlugin.MAX_TEXT_CHUNK, MOST_METADATA_BYTES)


def decode(content: bytes, path: Path | str, bits: int | None = None, *, quiet: bool = False) -> Image.Image:
    """Quiet is for the images of a listing, which warns of dim ones once for all of them.

    Args:
        bits: The depth of a file of more than 8 bits, in place of the one that it states.
    """
    with _reading(path):
        if not is_deep(io.BytesIO(content)):
            with Image.open(io.BytesIO(content), formats=FORMATS) as image:
                check_picture_size(*image.size, path)
                if image.mode.startswith(("F", "I")):  # which Pillow would clip at 255
                    raise ValueError("its depth is unknown")
                image.load()
                return _upright_rgb(image)
        samples = read_deep(content, path)
        if not (quiet or bits) and samples.is_dim:
            warn("An image uses at most 14 of its 16 bits, so it looks dark. If it should not, save it with 8 bits.")
        return _upright_rgb(samples.picture(bits))


def preview(content: bytes, path: Path) -> Image.Image:
    """For a person or a comparison, and never for a model: a deep image is made as bright as its values allow."""
    with _reading(path):
        brightest = read_deep(content, path).colours.max() if is_deep(io.BytesIO(content)) else 0
        return decode(content, path, int(brightest).bit_length() if brightest > 1 else None, quiet=True)


@contextmanager
def _reading(path: Path | str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, EacpWarning):
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning) as error:
        raise InputError(f"{path} has more pixels than the limit of {MOST_PIXELS:,}. Scale it down.") from error
    except Exception as error:  # a damaged file fails in many ways
        cause = "it is not an image in a known format" if isinstance(error, UnidentifiedImageError) else str(error)
        raise InputError(f"Cannot read the image {path}: {cause.rstrip('.')}. {REMEDY}") from error


def _upright_rgb(image: Image.Image) -> Image.Image:
    # Cameras write faulty EXIF data around sound pictures.
    with suppress(ValueError, SyntaxError, TypeError, struct.error):
        ImageOps.exif_transpose(image, in_place=True)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")

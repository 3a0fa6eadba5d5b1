"""Find image files, and decode them to RGB."""

import io
import os
import struct
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from eacp.data.limits import MOST_ELONGATION, MOST_PIXELS, check_limit
from eacp.errors import EacpWarning, InputError, warn

# The last few cannot be decoded. They are listed so that they fail by name, and do not silently go missing.
_ENDINGS = "jpg jpeg jpe jfif png webp tif tiff bmp gif ppm pgm avif heic heif jxl jp2"
SUFFIXES = frozenset(f".{ending}" for ending in _ENDINGS.split())
# Naming the formats keeps Pillow from handing a file to an outside program, as it does with PostScript.
FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "AVIF")
SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")


def find_images(folder: Path) -> list[str]:
    """The images at any depth, as sorted paths from the folder. Hidden files and folders are passed over."""
    return sorted(_walk(folder, "", frozenset()))


def _walk(folder: Path, prefix: str, ancestors: frozenset[Path]) -> list[str]:
    real = folder.resolve()
    if real in ancestors:  # a link back up the tree
        return []
    found = []
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.name.startswith(".") or entry.name in SYSTEM_FOLDERS:
                    continue
                if entry.is_dir():
                    found += _walk(Path(entry.path), f"{prefix}{entry.name}/", ancestors | {real})
                elif Path(entry.name).suffix.lower() in SUFFIXES:
                    found.append(prefix + entry.name)
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}. Check its permissions.") from error
    return found


def decode(content: bytes, path: Path | str) -> Image.Image:
    try:
        with Image.open(io.BytesIO(content), formats=FORMATS) as image:
            check_limit(image.width * image.height, MOST_PIXELS, "pixels", path, "Scale it down.")
            if max(image.size) > MOST_ELONGATION * min(image.size):
                raise InputError(f"{path} is {image.width:,} × {image.height:,} pixels: too thin a strip. Remove it.")
            image.load()
            return _to_rgb(_upright(image))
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
        raise InputError(f"Cannot read the image {path}: {cause}. Replace it, or add --skip-unreadable.") from error


def _upright(image: Image.Image) -> Image.Image:
    # Cameras write faulty EXIF data around sound pictures.
    with suppress(ValueError, SyntaxError, TypeError, struct.error):
        ImageOps.exif_transpose(image, in_place=True)
    return image


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")):
        image = _to_eight_bits(image)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def _to_eight_bits(image: Image.Image) -> Image.Image:
    """Pillow would clip 16-bit grey at 255, leaving a white picture, and floats from 0 to 1 would come out black."""
    values = np.asarray(image)
    if image.mode == "F":
        white = 1
    elif values.max() <= 255:  # eight-bit values in a wider file
        white = 255
    else:
        white = 65535
        if values.max() < 4096:
            warn("Some 16-bit images use only 12 bits, so they come out nearly black. Scale them to the full range.")
    if not 0 <= values.min() <= values.max() <= white:
        raise ValueError(f"its values do not lie between 0 and {white:,}, so black and white are unknown")
    return Image.fromarray((values * (255 / white)).round().astype(np.uint8))

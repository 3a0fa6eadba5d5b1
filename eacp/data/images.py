"""Find image files, and decode them to RGB."""

import io
import os
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from eacp.errors import InputError

SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".webp", ".tif", ".tiff", ".bmp", ".gif", ".ppm", ".pgm"}
)
# Naming the formats keeps Pillow from handing a file to an outside program, as it does with PostScript.
FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM")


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
                if entry.name.startswith(".") or entry.name == "__MACOSX":
                    continue
                if entry.is_dir():
                    found += _walk(Path(entry.path), f"{prefix}{entry.name}/", ancestors | {real})
                elif Path(entry.name).suffix.lower() in SUFFIXES:
                    found.append(prefix + entry.name)
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}. Check its permissions.") from error
    return found


def decode(content: bytes, path: Path) -> Image.Image:
    try:
        with Image.open(io.BytesIO(content), formats=FORMATS) as image:
            return _to_rgb(ImageOps.exif_transpose(image))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        cause = "it is not an image" if isinstance(error, UnidentifiedImageError) else str(error).rstrip(".")
        raise InputError(f"Cannot read the image {path}: {cause}. Replace or remove it.") from error


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith("I"):
        # Pillow would clip 16-bit grey at 255, leaving a white picture.
        image = Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")

"""TIFF files with more than 8 bits a channel, most of whose layouts Pillow refuses or misreads."""

import io
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image

from eacp.data.images.depth import LARGEST_16_BIT, Samples
from eacp.data.limits import MOST_PIXELS, check_limit, check_picture_size

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# By photometric interpretation: Pillow's mode, and the number of channels.
MODES = {
    "MINISWHITE": ("L", 1),
    "MINISBLACK": ("L", 1),
    "RGB": ("RGB", 3),
    "PALETTE": ("RGB", 1),
    "SEPARATED": ("CMYK", 4),
    "YCBCR": ("YCbCr", 3),
    "CIELAB": ("LAB", 3),
}
# These unpack into a buffer of the size that the header gives. An embedded JPEG 2000, say, could be of any size.
COMPRESSIONS = ("LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA", "ZSTD")
PREMULTIPLIED_ALPHA, PLAIN_ALPHA = 1, 2
MOST_BYTES = 8 * MOST_PIXELS


def is_deep_tiff(file: BinaryIO) -> bool:
    """Or is read as if it were."""
    if file.read(4) not in SIGNATURES:
        return False
    import tifffile

    file.seek(0)
    try:
        with tifffile.TiffFile(file) as tiff:
            page = tiff.pages.first
            return bool(np.max(page.bitspersample) > 8) or _is_unusual_grey(page)
    except Exception:  # Pillow will say what is wrong with it
        return False


def read_tiff(content: bytes, path: Path | str) -> Samples:
    """The first page."""
    import tifffile

    with tifffile.TiffFile(io.BytesIO(content)) as tiff:
        page: Any = tiff.pages.first
        _check(page, len(content), path)
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        values = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        kind = _name(page.photometric)
        mode, count = MODES[kind]
        colours, alpha, premultiplied = values[..., :count], None, False
        if values.shape[-1] > count:
            # Some programs write RGBA without saying what the fourth channel is.
            meaning = page.extrasamples[0] if page.extrasamples else PLAIN_ALPHA
            if meaning in (PREMULTIPLIED_ALPHA, PLAIN_ALPHA):
                alpha, premultiplied = values[..., count], meaning == PREMULTIPLIED_ALPHA
        largest = _largest(page, values)
        if kind == "PALETTE":
            colours, largest = page.colormap.T[colours[..., 0]], None
        return Samples(colours, mode, alpha, premultiplied, kind == "MINISWHITE", largest, _info(page))


def _is_unusual_grey(page: Any) -> bool:
    """Of 8-bit grey with alpha, Pillow reads only the plainest layout rightly."""
    kind = _name(page.photometric)
    if (page.bitspersample, page.samplesperpixel) != (8, 2) or not kind.startswith("MINIS"):
        return False
    is_unusual = page.planarconfig != 1 or kind == "MINISWHITE" or PREMULTIPLIED_ALPHA in page.extrasamples
    return is_unusual and _has_plain_compression(page)


def _has_plain_compression(page: Any) -> bool:
    return bool(page.compression == 1) or _name(page.compression) in COMPRESSIONS


def _name(code: Any) -> str:
    return str(getattr(code, "name", code))


def _check(page: Any, file_size: int, path: Path | str) -> None:
    check_picture_size(page.imagewidth, page.imagelength, path)
    if page.dtype is None or page.dtype.kind not in "uif":
        raise ValueError("its values are of an unknown type")
    pixels = max(
        page.imagewidth * page.imagelength * page.imagedepth, page.tilewidth * page.tilelength * page.tiledepth
    )
    size = pixels * page.samplesperpixel * page.dtype.itemsize
    check_limit(size, MOST_BYTES, "bytes of pixels", path, "Scale it down.")
    if _name(page.photometric) not in MODES:
        raise ValueError(f"its colours are stored as {_name(page.photometric)}, not as grey, RGB or CMYK")
    if not _has_plain_compression(page):
        raise ValueError(f"it has over 8 bits and is compressed as {_name(page.compression)}, not as LZW or Deflate")
    # tifffile would leave the missing parts black.
    parts = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    if len(parts) < np.prod(page.chunked) or any(not length or start + length > file_size for start, length in parts):
        raise ValueError("it is truncated")


def _largest(page: Any, values: NDArray[Any]) -> int | None:
    if values.dtype.kind != "u":
        return None
    if page.bitspersample < 16:
        return int(2**page.bitspersample - 1)
    # Some programs note the brightest pixel here, so only a whole number of bits is taken for the depth.
    stated = int(np.max(page.tags.valueof("MaxSampleValue", 0)))
    is_depth = 255 <= stated < LARGEST_16_BIT and not stated & (stated + 1)
    return stated if is_depth and values.max() <= stated else None


def _info(page: Any) -> dict[str, Any]:
    exif = Image.Exif()
    if (orientation := page.tags.valueof("Orientation")) in range(1, 9):
        exif[ExifTags.Base.Orientation] = int(orientation)
    xmp = page.tags.valueof("XMP")
    return {"exif": exif.tobytes()} | ({"xmp": xmp} if isinstance(xmp, bytes) else {})

"""Images with more than 8 bits a channel, which Pillow cuts short, misreads or refuses.

White is the depth that the file states, or the one named for the whole data set. No pixel has a say in it.
"""

import io
import math
import re
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image

from eacp.data.limits import MOST_PIXELS, check_limit, check_picture_size

HEADER_BYTES = 4096
DEEP_PNG = re.compile(rb"\x89PNG.{20}\x10", re.DOTALL)
PPM = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*+)++(\d{1,9})" * 3 + rb"\s")
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# These unpack into a buffer of the size that the header gives. An embedded JPEG 2000, say, could be of any size.
COMPRESSIONS = ("NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA", "ZSTD")


class Samples(NamedTuple):
    values: NDArray[Any]
    """Height × width × channels."""
    mode: str
    """Pillow's name for those channels."""
    white: int
    """As the file states it."""
    info: dict[Any, Any]
    """Pillow's metadata, which holds any rotation."""
    inverted: bool = False

    @property
    def colours(self) -> NDArray[Any]:
        return self.values[..., : 3 if "RGB" in self.mode else 1]

    @property
    def is_dim(self) -> bool:
        """As when a camera puts 12 or 14 bits into a 16-bit file."""
        return self.white > 2**14 and 0 < int(self.colours.max()) <= self.white // 4

    def picture(self, bits: int | None) -> Image.Image:
        values, white = self.values, 2**bits - 1 if bits else self.white
        if not 0 <= self.colours.min() <= self.colours.max() <= white:
            raise ValueError(f"its values do not lie between 0 and {white:,}, so black and white are unknown")
        # Integers keep their top 8 bits, which undoes both ways of widening 8: by a shift, and by 257.
        factor, offset = (255 / white, 0.5) if values.dtype.kind == "f" else (256 / (white + 1), 0)
        pixels = (values.astype(np.float32) * factor + offset).clip(0, 255).astype(np.uint8)
        if self.inverted:
            pixels[..., 0] = 255 - pixels[..., 0]
        image = Image.frombytes(self.mode, pixels.shape[1::-1], pixels.tobytes())
        image.info = self.info
        return image.convert(self.mode.upper())


def is_deep(file: BinaryIO) -> bool:
    """By its header. It is also true of a grey TIFF with opacity, most of whose layouts Pillow misreads."""
    head = file.read(HEADER_BYTES)
    if not head.startswith(TIFF_SIGNATURES):
        return bool(DEEP_PNG.match(head) or ((header := PPM.match(head)) and int(header[4]) > 255))
    import tifffile

    file.seek(0)
    try:
        with tifffile.TiffFile(file) as tiff:
            page = tiff.pages.first
            return bool(np.max(page.bitspersample) > 8 or (page.samplesperpixel == 2 and page.photometric < 2))
    except Exception:  # Pillow will say what is wrong with it
        return False


def read_deep(content: bytes, path: Path | str) -> Samples:
    if content.startswith(TIFF_SIGNATURES):
        return _read_tiff(content, path)
    if header := PPM.match(content):
        kind, width, height, white = map(int, header.groups())
        check_picture_size(width, height, path)
        body, mode = content[header.end() :], "RGB" if kind in (3, 6) else "L"
        values = np.frombuffer(body, ">u2", len(body) // 2) if kind > 3 else np.fromstring(body, int, sep=" ")
        if len(values) < (count := width * height * len(mode)):
            raise ValueError("it is truncated")
        return Samples(values[:count].reshape(height, width, -1), mode, white, {})
    import imagecodecs

    with Image.open(io.BytesIO(content), formats=["PNG"]) as image:
        check_picture_size(*image.size, path)
        image.load()  # which finds damage, and a rotation that comes after the pixels
    image.info.pop("transparency", None)  # libpng makes a channel of it
    values = np.atleast_3d(imagecodecs.png_decode(content))
    return Samples(values, ("L", "LA", "RGB", "RGBA")[values.shape[-1] - 1], 2**16 - 1, image.info)


def _read_tiff(content: bytes, path: Path | str) -> Samples:
    """The first page."""
    import tifffile

    with tifffile.TiffFile(io.BytesIO(content)) as tiff:
        page: Any = tiff.pages.first
        check_picture_size(page.imagewidth, page.imagelength, path)
        size = max(page.nbytes, math.prod(page.chunks) * page.dtype.itemsize)
        check_limit(size, 8 * MOST_PIXELS, "bytes of pixels", path, "Scale it down.")
        compression = tifffile.COMPRESSION(page.compression).name
        if page.photometric > tifffile.PHOTOMETRIC.RGB or compression not in COMPRESSIONS:
            raise ValueError("a TIFF of over 8 bits must be grey or RGB, with LZW, Deflate or no compression")
        # tifffile would leave the missing parts black.
        parts = list(zip(page.dataoffsets, page.databytecounts, strict=False))
        if len(parts) < math.prod(page.chunked) or any(not count or at + count > len(content) for at, count in parts):
            raise ValueError("it is truncated")
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        values = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        mode = "RGB" if page.photometric == tifffile.PHOTOMETRIC.RGB else "L"
        if values.shape[-1] > len(mode):
            # It is spare, premultiplied opacity or plain opacity. Some programs write the last without saying so.
            mode += ("", "a", "A")[page.extrasamples[0] if page.extrasamples else 2]
        exif = Image.Exif()
        exif[ExifTags.Base.Orientation] = int(page.tags.valueof("Orientation", 1))
        inverted = page.photometric == tifffile.PHOTOMETRIC.MINISWHITE
        return Samples(values[..., : len(mode)], mode, _stated_white(page), {"exif": exif.tobytes()}, inverted)


def _stated_white(page: Any) -> int:
    if page.dtype.kind == "f":
        return 1
    # 32 bits are a container for at most 16, as Pillow's mode I is.
    full = int(2 ** min(page.bitspersample - (page.dtype.kind == "i"), 16) - 1)
    # Some programs note the brightest pixel here, so only a whole number of bits is taken for the depth.
    stated = int(np.max(page.tags.valueof("MaxSampleValue", 0)))
    return stated if 255 < stated < full and not stated & (stated + 1) else full

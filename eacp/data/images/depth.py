"""Images with more than 8 bits a channel: their values, and the one rule by which these become 8 bits.

Pillow alone would keep only the top 8 bits of a colour image.
"""

import io
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageChops

from eacp.errors import list_some

LARGEST_16_BIT = 65535
# Pillow's raw modes for the high and the low byte of each value.
BYTE_MODES = {"RGB;16B": ("RGB;16B", "RGB;16L"), "RGBA;16B": ("RGBA;16B", "RGBA;16L")}
# Cameras store these depths in 16-bit files, and a true 16-bit picture that dark would be nearly black.
SCALED_BITS = (8, 10, 12)
# They store this one too, but a dim picture has such values as well, so it is left as it is.
UNSCALED_BITS = 14
SIGNED_OFFSET = 32768


@dataclass(frozen=True)
class Samples:
    colours: NDArray[Any]
    """Height × width × channels."""
    mode: str
    """Pillow's name for those channels."""
    alpha: NDArray[Any] | None = None
    premultiplied: bool = False
    inverted: bool = False
    """Whether 0 is white."""
    largest: int | None = None
    """The value of full brightness, if the file gives one below 16 bits."""
    info: dict[Any, Any] = field(default_factory=dict)
    """Pillow's metadata, which holds any rotation."""


def read_samples(image: Image.Image, content: bytes) -> Samples | None:
    """Of a PNG or PPM that is open but not loaded. None if it has 8 bits or fewer."""
    if image.format == "PNG" and ";16" in _first_tile(image).args:
        return _read_png(image, content)
    if image.mode == "F":
        return Samples(np.asarray(image)[..., None], "L")
    if is_deep_ppm(image):
        return _read_ppm(image, content)
    return None


def is_deep_ppm(image: Image.Image) -> bool:
    return image.format == "PPM" and image.mode in ("I", "RGB") and _ppm_largest(image) > 255


def to_eight_bits(samples: Samples) -> tuple[Image.Image, int | None]:
    """The picture, and the number of bits that its values use if they leave its depth in doubt."""
    colours, alpha, bits = samples.colours, samples.alpha, None
    if samples.mode in ("LAB", "YCbCr") and colours.dtype.itemsize == 2:  # their zeros are not black
        white = alpha_white = samples.largest or LARGEST_16_BIT
        colours = colours.astype(np.uint16)
    elif colours.dtype.kind == "f":
        white = alpha_white = 1
    else:
        colours, alpha, full = _without_sign(colours, alpha)
        white = alpha_white = samples.largest or full
        if not samples.largest:
            bits = _doubtful_bits(colours if alpha is None else colours[alpha > 0])
        if bits in SCALED_BITS:
            white = 2**bits - 1
            # Opacity may have the colours' depth or the file's.
            alpha_bits = None if alpha is None else _doubtful_bits(alpha)
            alpha_white = max(white, 2**alpha_bits - 1) if alpha_bits in SCALED_BITS else full
        _check_range(colours, samples.largest or LARGEST_16_BIT)

    height, width, _ = colours.shape
    image = Image.frombytes(samples.mode, (width, height), _scale(colours, white).tobytes())
    if samples.inverted:
        image = ImageChops.invert(image)
    if alpha is not None:
        bands = (*image.convert("RGB").split(), Image.fromarray(_scale(alpha, alpha_white)))
        image = Image.merge("RGBa" if samples.premultiplied else "RGBA", bands).convert("RGBA")
    image.info = samples.info
    return image, bits


def describe_doubt(files_by_bits: Mapping[int, list[str]]) -> str:
    groups = (
        f"only {bits} bits"
        + (f" ({list_some(files, 2)})" if files else "")
        + (f", read as {bits}-bit pictures" if bits in SCALED_BITS else ", read as dim 16-bit pictures")
        for bits, files in sorted(files_by_bits.items())
    )
    return (
        f"Some 16-bit images use {'; '.join(groups)}. That is a guess from each one's brightest value: "
        "to be sure of their brightness, save them with 8 bits."
    )


class _Tile(NamedTuple):
    """Pillow names these only from version 11."""

    codec_name: str
    extents: Any
    offset: int
    args: Any


def _first_tile(image: Any) -> _Tile:
    if not image.tile:
        raise ValueError("it holds no pixels")
    return _Tile(*image.tile[0])


def _read_png(image: Image.Image, content: bytes) -> Samples:
    raw_mode = _first_tile(image).args
    if raw_mode in BYTE_MODES:
        high, low = (_unpack_png(content, mode) for mode in BYTE_MODES[raw_mode])
        values = np.stack([np.asarray(high), np.asarray(low)], axis=-1).view(">u2")[..., 0]
        image = high
    elif raw_mode == "LA;16B":  # four bytes a pixel, as in 8-bit RGBA
        image = _unpack_png(content, "RGBA")
        values = np.asarray(image).view(">u2")
    else:
        values = np.asarray(image)[..., None]

    info = dict(image.info)
    colours, alpha = (values[..., :-1], values[..., -1]) if values.shape[-1] in (2, 4) else (values, None)
    if (transparent := info.pop("transparency", None)) is not None:
        alpha = (colours != transparent).any(axis=-1) * np.uint16(LARGEST_16_BIT)
    return Samples(colours, "RGB" if colours.shape[-1] == 3 else "L", alpha, info=info)


def _unpack_png(content: bytes, raw_mode: str) -> Image.Image:
    image = Image.open(io.BytesIO(content), formats=["PNG"])
    image.tile = [_Tile(*tile)._replace(args=raw_mode) for tile in image.tile]  # type: ignore[misc]
    image.load()
    return image


def _ppm_largest(image: Image.Image) -> int:
    arguments = _first_tile(image).args
    if isinstance(arguments, tuple):
        return int(arguments[-1])
    return LARGEST_16_BIT if image.mode == "I" else 255


def _read_ppm(image: Image.Image, content: bytes) -> Samples:
    tile, largest, mode = _first_tile(image), _ppm_largest(image), "RGB" if image.mode == "RGB" else "L"
    body, count = content[tile.offset :], image.height * image.width * len(mode)
    values: NDArray[Any]
    if tile.codec_name == "ppm_plain":
        values = np.fromstring(re.sub(rb"#[^\r\n]*", b"", body), np.int64, sep=" ")
    else:
        values = np.frombuffer(body, ">u2", len(body) // 2)
    if len(values) < count:
        raise ValueError("it is truncated")
    colours = values[:count].reshape(image.height, image.width, -1)
    return Samples(colours, mode, largest=largest if largest < LARGEST_16_BIT else None)


def _without_sign(colours: NDArray[Any], alpha: NDArray[Any] | None) -> tuple[NDArray[Any], NDArray[Any] | None, int]:
    """The same from 0 up, and the top of their full range."""
    if (colours.dtype.kind, colours.dtype.itemsize) != ("i", 2):
        return colours, alpha, LARGEST_16_BIT
    # Values a little below 0 are measurements, such as a CT scan's, and are refused later.
    if colours.min() >= -(2 ** max(SCALED_BITS)):
        return colours, alpha, SIGNED_OFFSET - 1
    shifted = None if alpha is None else alpha.astype(np.int32) + SIGNED_OFFSET
    return colours.astype(np.int32) + SIGNED_OFFSET, shifted, LARGEST_16_BIT


def _doubtful_bits(values: NDArray[Any]) -> int | None:
    used = int(values.max(initial=0)).bit_length()
    bits = next((bits for bits in (*SCALED_BITS, UNSCALED_BITS) if used <= bits), None)
    # A dark 8-bit picture that was widened to the full range.
    if bits and bits > 8 and not ((values % 257).any() and (values % 256).any()):
        return None
    return bits


def _check_range(values: NDArray[Any], white: int) -> None:
    if not 0 <= values.min() <= values.max() <= white:
        raise ValueError(f"its values do not lie between 0 and {white:,}, so black and white are unknown")


def _scale(values: NDArray[Any], white: int) -> NDArray[np.uint8]:
    if values.dtype.kind == "f":
        _check_range(values, white)
        return np.asarray((values.astype(np.float32, copy=False) * 255).round(), np.uint8)
    _check_range(values, LARGEST_16_BIT)
    step, remainder = divmod(white + 1, 256)
    if not remainder and not (values % step).any():  # 8 bits that were widened by a shift
        white = 255 * step
    table = (np.arange(LARGEST_16_BIT + 1) * (255 / white)).round().clip(max=255).astype(np.uint8)
    return np.asarray(table[values])

"""The values of an image with more than 8 bits a channel. Pillow alone would keep only the top 8 of a colour image."""

import io
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

LARGEST_16_BIT = 65535
# Pillow's raw modes for the high and the low byte of each value.
BYTE_MODES = {"RGB;16B": ("RGB;16B", "RGB;16L"), "RGBA;16B": ("RGBA;16B", "RGBA;16L")}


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


def _first_tile(image: Any) -> Any:
    if not image.tile:
        raise ValueError("it holds no pixels")
    return image.tile[0]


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
    image.tile = [tile._replace(args=raw_mode) for tile in image.tile]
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

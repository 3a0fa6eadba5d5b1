"""The one rule by which deeper values, grey or colour, become 8 bits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageChops

from eacp.data.images.samples import LARGEST_16_BIT, Samples
from eacp.errors import list_some

# Cameras store these depths in 16-bit files, and a true 16-bit picture that dark would be nearly black.
SCALED_BITS = (8, 10, 12)
# They store this one too, but a dim picture has such values as well, so it is left as it is.
UNSCALED_BITS = 14
SIGNED_OFFSET = 32768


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

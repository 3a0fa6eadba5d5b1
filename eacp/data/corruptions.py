"""ImageNet-C's kinds of corruption, applied to any picture by the imagecorruptions-imaug package."""

import hashlib
import importlib
import io
import warnings
from typing import Any

import numpy as np
from PIL import Image

from eacp.errors import InputError, explain, require_package

PACKAGE = "imagecorruptions-imaug"
CATEGORIES = {
    "noise": ("gaussian_noise", "shot_noise", "impulse_noise"),
    "blur": ("defocus_blur", "glass_blur", "motion_blur", "zoom_blur"),
    "weather": ("snow", "frost", "fog", "brightness"),
    "digital": ("contrast", "elastic_transform", "pixelate", "jpeg_compression"),
    "extra": ("speckle_noise", "gaussian_blur", "spatter", "saturate"),
}
CORRUPTIONS = tuple(name for names in CATEGORIES.values() for name in names)
SEVERITIES = ("1", "2", "3", "4", "5")
SMALLEST_SIDE = 32
# These two have generators of their own, and the others refuse the argument.
TAKE_A_SEED = ("impulse_noise", "glass_blur")
JPEG_QUALITY = 85


def library() -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module("imagecorruptions")
    except ImportError as error:
        library_version()  # says so if the package is absent
        raise InputError(
            f"OpenCV, which corruptions need, does not load ({explain(error)}). On a machine without a screen, run: "
            "pip uninstall opencv-python && pip install opencv-python-headless"
        ) from error


def library_version() -> str:
    return require_package(PACKAGE)


def corrupt(image: Image.Image, corruption: str, severity: int, seed: str) -> Image.Image:
    """The same picture and seed give the same result, whatever was corrupted before."""
    number = int.from_bytes(hashlib.sha256(f"{seed} {corruption} {severity}".encode()).digest()[:4])
    # The package draws from NumPy's global generator, so that is seeded and then put back.
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(number)  # noqa: NPY002
    try:
        with warnings.catch_warnings(action="ignore"):
            extra = {"seed": number} if corruption in TAKE_A_SEED else {}
            pixels = library().corrupt(np.asarray(image), severity=severity, corruption_name=corruption, **extra)
    finally:
        np.random.set_state(state)  # noqa: NPY002
    # ImageNet-C was saved as JPEG, which smooths its noise.
    encoded = io.BytesIO()
    Image.fromarray(pixels).save(encoded, "JPEG", quality=JPEG_QUALITY)
    return Image.open(encoded).convert("RGB")

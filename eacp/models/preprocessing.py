"""How an image file becomes the picture that a model sees, and the settings by which a text becomes tokens."""

import hashlib
from typing import Literal

from PIL import Image
from pydantic import Field, PositiveFloat, PositiveInt

from eacp.data.corruptions import corrupt
from eacp.data.images.decoding import decode
from eacp.data.imageset import ImageSet
from eacp.data.schemas import Schema
from eacp.errors import EacpError
from eacp.store.files import open_plain

Size = PositiveInt | tuple[PositiveInt, PositiveInt]
Interpolation = Literal["nearest", "bilinear", "bicubic", "lanczos", "box", "hamming"]


class Preprocessing(Schema):
    """Plain data, which can go into a cache key."""

    resize: Size
    """The shorter side, or the height and width."""
    crop: Size
    interpolation: Interpolation = "bilinear"
    mean: tuple[float, float, float]
    std: tuple[PositiveFloat, PositiveFloat, PositiveFloat]
    odd_margin: Literal["round", "floor"] = "round"
    """Where a crop starts when it cannot be centred: torchvision rounds, transformers floors."""

    standardise: bool = False
    """Whether each channel of each image first gets a mean of 0 and a deviation of 1."""

    @property
    def size(self) -> tuple[int, int]:
        """The input's height and width."""
        return (self.crop, self.crop) if isinstance(self.crop, int) else self.crop

    def with_transform_input(self) -> "Preprocessing":
        """Followed by what torchvision's Inception does inside: undo ImageNet's statistics, and apply 0.5 and 0.5."""
        channels = [*zip(self.mean, self.std, (0.485, 0.456, 0.406), (0.229, 0.224, 0.225), strict=True)]
        mean = tuple(round(mean - (usual - 0.5) * std / spread, 12) for mean, std, usual, spread in channels)
        std = tuple(round(0.5 * std / spread, 12) for _, std, _, spread in channels)
        return self.model_copy(update={"mean": mean, "std": std})

    def frame(self, image: Image.Image, *, framed: bool = False) -> Image.Image:
        """Resize, and crop the centre. Doing that to a picture that is framed already would zoom in and smooth it."""
        if framed:
            height, width = self.size
        elif isinstance(self.resize, int):
            shorter = min(image.size)
            width, height = (int(self.resize * side / shorter) for side in image.size)
        else:
            height, width = self.resize
        image = image.resize((width, height), Image.Resampling[self.interpolation.upper()])

        crop_height, crop_width = self.size
        margins = (width - crop_width, height - crop_height)
        left, top = (round(margin / 2) if self.odd_margin == "round" else margin // 2 for margin in margins)
        return image.crop((left, top, left + crop_width, top + crop_height))


class Tokenising(Schema):
    """A text model's preprocessing."""

    most_tokens: int = Field(ge=8)
    vocabulary: str
    """A digest."""


def read_picture(images: ImageSet, row: int, preprocessing: Preprocessing) -> Image.Image:
    """Decoded, framed and perhaps corrupted."""
    path = images.path(row)
    try:
        with open_plain(path) as file:
            content = file.read()
    except OSError as error:
        raise EacpError(f"Cannot read {path} any more: {error.strerror}. Run again.") from error
    if hashlib.sha256(content).hexdigest() != images.digests[row]:
        raise EacpError(f"{path} changed during this run. Run again.")
    picture = preprocessing.frame(decode(content, path, images.bits, quiet=True), framed=images.is_framed(row))
    corruption, severity = images.condition(row)
    if images.on_the_fly and corruption:
        return corrupt(picture, corruption, severity, f"{images.corruption_seed} {images.digests[row]}")
    return picture

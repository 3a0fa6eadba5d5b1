"""How a picture becomes a model's input, as plain data that can go into a cache key."""

from typing import Literal

from PIL import Image
from pydantic import PositiveFloat, PositiveInt

from eacp.data.schemas import Schema

Size = PositiveInt | tuple[PositiveInt, PositiveInt]
Interpolation = Literal["nearest", "bilinear", "bicubic", "lanczos", "box", "hamming"]


class Preprocessing(Schema):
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

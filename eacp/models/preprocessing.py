"""How a picture becomes a model's input, as plain data that can go into a cache key."""

from typing import Literal

from PIL import Image
from pydantic import PositiveFloat, PositiveInt

from eacp.schemas import Schema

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

    def frame(self, image: Image.Image) -> Image.Image:
        """Resize, and crop the centre."""
        if isinstance(self.resize, int):
            shorter = min(image.size)
            width, height = (int(self.resize * side / shorter) for side in image.size)
        else:
            height, width = self.resize
        image = image.resize((width, height), Image.Resampling[self.interpolation.upper()])

        crop_height, crop_width = (self.crop, self.crop) if isinstance(self.crop, int) else self.crop
        margins = (width - crop_width, height - crop_height)
        left, top = (round(margin / 2) if self.odd_margin == "round" else margin // 2 for margin in margins)
        return image.crop((left, top, left + crop_width, top + crop_height))

"""How an adapter learns, and when it predicts."""

import math
from typing import Literal, Self

from pydantic import Field

from eacp.adaptation.registry import Default
from eacp.conformal.rules.base import ProtocolName
from eacp.data.schemas import Schema

IMAGENET_CLASSES = 1000
USUAL_LEARNING_RATE = 2.5e-4
USUAL_DEFAULTS: dict[str, Default] = {
    "blend": 1.0,
    "learning_rate": USUAL_LEARNING_RATE,
    "entropy_margin": lambda classes: 0.4 * math.log(classes),
    # The cosine to a uniform mean is at least 1/√K, so a fixed ε lets nothing pass once K < 400.
    "similarity_margin": lambda classes: 0.05 * math.sqrt(max(1, IMAGENET_CLASSES / classes)),
    "collapse_entropy": lambda classes: 0.2 * min(1, math.log(classes, IMAGENET_CLASSES)),
}


class AdapterSettings(Schema):
    """Test-time adaptation. The defaults are the paper's."""

    predict: Literal["after_step", "before_step", "after_pass"] = Field(
        "after_step", description="When a batch is predicted: after or before its own step, or after all steps."
    )
    blend: float | None = Field(
        None,
        ge=0,
        le=1,
        description="In batch norm, the weight of the batch's statistics against the stored ones. "
        "Empty: the adapter's own, usually 1.",
    )
    learning_rate: float | None = Field(
        None, ge=0, description="Of SGD. Empty: 0.00025, or 0.001 for guard and sar on a transformer."
    )
    momentum: float = Field(0.9, ge=0, lt=1, description="Of SGD.")
    entropy_margin: float | None = Field(
        None,
        gt=0,
        description="E₀: only samples with less entropy are learned from. "
        "Empty: the adapter's own, usually 0.4 · ln(classes).",
    )
    similarity_margin: float | None = Field(
        None,
        gt=0,
        description="ε: only samples whose cosine to the running mean is below it are learned from. "
        "Empty: 0.05, times √(1000 / classes) for fewer than 1,000 classes.",
    )
    fisher_images: int = Field(2000, ge=1, description="The calibration images from which eata learns what matters.")
    fisher_weight: float = Field(2000, ge=0, description="Of eata's penalty on moving the weights.")
    collapse_entropy: float | None = Field(
        None,
        ge=0,
        description="sar resets the model when its average loss falls below this. "
        "Empty: 0.2, times ln(classes) / ln(1000) for fewer than 1,000 classes.",
    )
    shape_margin: float = Field(
        0.2,
        ge=-1,
        lt=1,
        description="deyo learns from an image only if shuffling it lowers its class's probability by more than this.",
    )

    def resolve(self, n_classes: int, protocol: ProtocolName, **defaults: Default) -> Self:
        """Fill in what was left empty. The authors keep ImageNet's margins on every data set."""
        classes = IMAGENET_CLASSES if protocol == "authors" else n_classes
        filled = {
            # Rounded, so that a cache key does not hang on the last bit of a logarithm.
            key: round(default(classes), 10) if callable(default) else default
            for key, default in (USUAL_DEFAULTS | defaults).items()
            if getattr(self, key) is None
        }
        return self.model_copy(update=filled)

    def number(self, key: str) -> float:
        """A setting that ``resolve`` fills in."""
        if (value := getattr(self, key)) is None:
            raise TypeError(f"{key} is empty: the settings must be resolved for this adapter")
        return float(value)

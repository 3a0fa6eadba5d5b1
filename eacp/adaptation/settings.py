"""How an adapter learns, and when it predicts."""

import math
from typing import Literal

from pydantic import Field

from eacp.conformal.rules.settings import ProtocolName
from eacp.data.schemas import Schema

IMAGENET_CLASSES = 1000
IMAGENET_SIMILARITY_MARGIN = 0.05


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
        "Empty: 1, as in the paper; 0.25 for guard.",
    )
    learning_rate: float = Field(2.5e-4, ge=0, description="Of SGD.")
    momentum: float = Field(0.9, ge=0, lt=1, description="Of SGD.")
    entropy_margin: float | None = Field(
        None, gt=0, description="E₀: only samples with less entropy are learned from. Empty: 0.4 · ln(classes)."
    )
    similarity_margin: float | None = Field(
        None,
        gt=0,
        description="ε: only samples whose cosine to the running mean is below it are learned from. "
        "Empty: 0.05, times √(1000 / classes) for fewer than 1,000 classes.",
    )
    fisher_weight: float = Field(2000, ge=0, description="Of eata's penalty on moving the weights.")
    fisher_images: int = Field(2000, ge=1, description="The calibration images from which eata learns what matters.")

    def resolve(self, n_classes: int, protocol: ProtocolName, usual_blend: float = 1.0) -> "AdapterSettings":
        """Fill in the blend and the margins. The authors keep ImageNet's margins on every data set."""
        classes = IMAGENET_CLASSES if protocol == "authors" else n_classes
        # The cosine to a uniform mean is at least 1/√K, so a fixed ε lets nothing pass once K < 400.
        similarity = IMAGENET_SIMILARITY_MARGIN * math.sqrt(max(1, IMAGENET_CLASSES / classes))
        margins = {
            # Rounded, so that a cache key does not hang on the last bit of a logarithm.
            "entropy_margin": self.entropy_margin or round(0.4 * math.log(classes), 10),
            "similarity_margin": self.similarity_margin or round(similarity, 10),
        }
        return self.model_copy(update=margins | {"blend": usual_blend if self.blend is None else self.blend})

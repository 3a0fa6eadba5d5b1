"""Where, and in what precision, a model runs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Hardware:
    device: str
    precision: str
    workers: int
    """The processes that decode images."""

    @property
    def is_cuda(self) -> bool:
        return self.device.startswith("cuda")

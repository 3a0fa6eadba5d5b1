"""What made a calibration's outputs, so that it is not used on another model's."""

from dataclasses import dataclass, field
from typing import Any

from eacp.errors import InputError, warn


@dataclass(frozen=True)
class Origin:
    """None is unknown, and fits anything."""

    model: str | None = None
    fingerprint: str | None = None
    preprocessing: dict[str, Any] | None = None
    precision: str | None = None
    class_names: list[str] | None = None
    adapter: dict[str, Any] = field(default_factory=dict)
    """Its name and settings. Empty for the frozen model."""

    def refuse_other_model(self, other: "Origin", subject: str) -> None:
        for aspect, ours, theirs in (
            ("weights", self.fingerprint, other.fingerprint),
            ("preprocessing", self.preprocessing, other.preprocessing),
        ):
            if ours and theirs and ours != theirs:
                raise InputError(
                    f"{subject} was made for {self.model}, but this {other.model} has other {aspect}. "
                    "Use that model, or calibrate this one."
                )
        if self.precision and other.precision and self.precision != other.precision:
            warn(
                f"{subject} was made in {self.precision}, but the model now runs in {other.precision}, which moves "
                f"coverage a little. Set the precision to {self.precision}, or calibrate again."
            )

    def adapter_differences(self, adapter: dict[str, Any]) -> list[str]:
        shared = (key for key in self.adapter if key in adapter)
        return [f"{key} {self.adapter[key]}, not {adapter[key]}" for key in shared if self.adapter[key] != adapter[key]]

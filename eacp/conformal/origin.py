"""What made a calibration's outputs, so that it is not used on another model's."""

from dataclasses import dataclass, field
from typing import Any

from eacp.conformal.classes.names import Classes, Name
from eacp.errors import InputError, warn


@dataclass(frozen=True)
class Origin:
    """None is unknown, and fits anything."""

    model: str | None = None
    fingerprint: str | None = None
    preprocessing: dict[str, Any] | None = None
    precision: str | None = None
    class_names: list[Name] | None = None
    adapter: dict[str, Any] = field(default_factory=dict)
    """Its name and settings. Empty for the frozen model."""
    none_labels: list[str] = field(default_factory=list)
    """The labels that mean "none of these"."""
    version: str | None = None
    """The user's own name for the model, which is all that tells one model's saved outputs from another's."""
    inputs: list[str] | None = None
    """The names of the columns that the model was given, if it was given a table."""

    def refuse_other_version(self, version: str | None, subject: str) -> None:
        if self.version and version and self.version != version:
            raise InputError(
                f"{subject} was made for version '{self.version}' of the model, not '{version}'. "
                "Use that version, or calibrate this one."
            )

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
        if self.class_names and other.class_names:
            self._refuse_other_order(other.class_names, other.model or "the model", subject)
        if self.precision and other.precision and self.precision != other.precision:
            warn(
                f"{subject} was made in {self.precision}, but the model now runs in {other.precision}, which moves "
                f"coverage a little. Set the precision to {self.precision}, or calibrate again."
            )

    def _refuse_other_order(self, names: list[Name], model: str, subject: str) -> None:
        ours, theirs = (Classes.of(len(each), each) for each in (self.class_names or [], names))
        if order := ours.columns_in(theirs.names, model, subject, by_name=False):
            moved = next(index for index, column in enumerate(order) if index != column)
            raise InputError(
                f"{model} lists its classes in another order than {subject}: '{ours.short_names[moved]}' is class "
                f"{order[moved]}, not {moved}. List them in the order of the model's outputs, or calibrate again."
            )

    def adapter_differences(self, adapter: dict[str, Any]) -> list[str]:
        shared = (key for key in self.adapter if key in adapter)
        return [f"{key} {self.adapter[key]}, not {adapter[key]}" for key in shared if self.adapter[key] != adapter[key]]


def check_version(version: Any) -> str | None:
    """As text, so that 3 and '3' are one version."""
    return None if version is None else str(version).strip() or None

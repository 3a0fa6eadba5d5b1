"""A model and unlabelled batches in, logits out. An adapter is one file, and its entry in the registry.

Importing this loads neither torch nor pydantic.
"""

from typing import TYPE_CHECKING, Any

from eacp.adaptation.registry import ADAPTERS as ADAPTERS
from eacp.adaptation.registry import FROZEN as FROZEN
from eacp.adaptation.registry import Counts
from eacp.adaptation.registry import check_layers as check_layers
from eacp.conformal.rules.base import ProtocolName

if TYPE_CHECKING:
    from eacp.adaptation.base import Adapter
    from eacp.adaptation.settings import AdapterSettings
    from eacp.conformal.stats import CalibrationStats
    from eacp.models.network import Network
    from eacp.store.states import State


def with_model_rate(name: str, settings: "AdapterSettings", *, is_transformer: bool) -> "AdapterSettings":
    """With the learning rate for this kind of model, unless one is named."""
    if name == FROZEN or not (rate := ADAPTERS[name].transformer_rate) or settings.learning_rate is not None:
        return settings
    return settings.model_copy(update={"learning_rate": rate}) if is_transformer else settings


def with_calibrated_rate(name: str, settings: "AdapterSettings", calibration: "CalibrationStats") -> "AdapterSettings":
    """With the learning rate at which the calibration's rows went through this adapter, unless one is named."""
    made_with = calibration.adapted.origin.adapter if calibration.adapted else {}
    if made_with.get("name") != name or not ADAPTERS[name].transformer_rate or settings.learning_rate is not None:
        return settings
    return settings.model_copy(update={"learning_rate": made_with["learning_rate"]})


def resolve_settings(
    name: str, settings: "AdapterSettings", n_classes: int, protocol: ProtocolName
) -> "AdapterSettings":
    return settings.resolve(n_classes, protocol, **ADAPTERS[name].defaults)


def heeded_settings(name: str, settings: "AdapterSettings", n_classes: int, protocol: ProtocolName) -> dict[str, Any]:
    if name == FROZEN:
        return {}
    resolved = resolve_settings(name, settings, n_classes, protocol)
    return resolved.model_dump(mode="json", include=set(ADAPTERS[name].settings))


def describe_adapter(
    name: str, settings: "AdapterSettings", n_classes: int, protocol: ProtocolName, batch_size: int | None = None
) -> dict[str, Any]:
    """What a calibration records of the adapter that its data went through."""
    if name == FROZEN:
        return {}
    known = {"name": name, "code": ADAPTERS[name].code_digest, "batch_size": batch_size}
    return {key: value for key, value in known.items() if value} | heeded_settings(name, settings, n_classes, protocol)


def make_adapter(
    name: str, network: "Network", settings: "AdapterSettings", fisher: "State | None" = None
) -> "Adapter":
    entry = ADAPTERS[name]
    adapter: Adapter = entry.build(network, settings, *([fisher] if entry.needs_fisher else []))
    adapter.name = name
    return adapter


def may_hurt(name: str) -> bool:
    """Whether its outputs are to be checked against the frozen model's."""
    return name != FROZEN and not ADAPTERS[name].falls_back


def report_counts(counts: Counts, subject: str, name: str) -> None:
    """Log how much the adapter of this name learned in a pass, and warn if that was almost nothing."""
    if name != FROZEN and (report := ADAPTERS[name].report):
        report(counts, subject)

"""A model and unlabelled batches in, logits out: one file an adapter."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.rules.settings import ProtocolName

if TYPE_CHECKING:
    from eacp.adaptation.base import Adapter
    from eacp.models.network import Network
    from eacp.store.states import State

FROZEN = "none"


class AdapterEntry(NamedTuple):
    summary: str
    build: Callable[..., "Adapter"]
    settings: tuple[str, ...] = ()
    """Those that it heeds. Only these enter its cache key and its MLflow params."""
    needs: Literal["norm", "batch norm"] | None = "norm"
    needs_fisher: bool = False
    code_digest: str | None = None
    """Of a plug-in's file, so that editing it makes a new cache entry."""
    blend: float = 1.0
    """Unless the settings give one."""

    @property
    def can_resume(self) -> bool:
        """A plug-in's state is its own affair."""
        return self.code_digest is None


def deferred(module: str, name: str) -> Callable[..., Any]:
    """A class that is imported when first called, so that listing the adapters does not load torch."""
    return lambda *arguments: getattr(importlib.import_module(f"{__name__}.{module}"), name)(*arguments)


_DESCENT = ("predict", "blend", "learning_rate", "momentum")
_ETA = (*_DESCENT, "entropy_margin", "similarity_margin")
ADAPTERS = {
    "bn": AdapterEntry("batch statistics only", deferred("bn", "BatchStatistics"), ("blend",), needs="batch norm"),
    "tent": AdapterEntry("lowers every sample's entropy by training the norms", deferred("tent", "Tent"), _DESCENT),
    "eta": AdapterEntry("the same for confident, varied samples only", deferred("eta", "Eta"), _ETA),
    "eata": AdapterEntry(
        "eta, held near the weights that matter on clean data",
        deferred("eata", "Eata"),
        (*_ETA, "fisher_weight", "fisher_images"),
        needs_fisher=True,
    ),
    "guard": AdapterEntry(
        "a gentler eta, whose outputs count only while they seem better than the frozen model's",
        deferred("guard", "Guard"),
        tuple(name for name in _ETA if name != "predict"),
        blend=0.25,
    ),
}


def resolve_settings(name: str, settings: AdapterSettings, n_classes: int, protocol: ProtocolName) -> AdapterSettings:
    return settings.resolve(n_classes, protocol, ADAPTERS[name].blend)


def heeded_settings(name: str, settings: AdapterSettings, n_classes: int, protocol: ProtocolName) -> dict[str, Any]:
    if name == FROZEN:
        return {}
    resolved = resolve_settings(name, settings, n_classes, protocol)
    return resolved.model_dump(mode="json", include=set(ADAPTERS[name].settings))


def describe_adapter(
    name: str, settings: AdapterSettings, n_classes: int, protocol: ProtocolName, batch_size: int | None = None
) -> dict[str, Any]:
    """What a calibration records of the adapter that its data went through."""
    if name == FROZEN:
        return {}
    known = {"name": name, "code": ADAPTERS[name].code_digest, "batch_size": batch_size}
    return {key: value for key, value in known.items() if value} | heeded_settings(name, settings, n_classes, protocol)


def make_adapter(name: str, network: "Network", settings: AdapterSettings, fisher: "State | None" = None) -> "Adapter":
    entry = ADAPTERS[name]
    return entry.build(network, settings, *([fisher] if entry.needs_fisher else []))

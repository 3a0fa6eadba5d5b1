"""A model and unlabelled batches in, logits out: one file an adapter."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from eacp.adaptation.settings import AdapterSettings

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

    @property
    def can_resume(self) -> bool:
        """A plug-in's state is its own affair."""
        return self.code_digest is None


def deferred(module: str, name: str) -> Callable[..., Any]:
    """A class that is imported when first called, so that listing the adapters does not load torch."""
    return lambda *arguments: getattr(importlib.import_module(f"{__name__}.{module}"), name)(*arguments)


_DESCENT = ("predict", "learning_rate", "momentum")
_ETA = (*_DESCENT, "entropy_margin", "similarity_margin")
ADAPTERS = {
    "bn": AdapterEntry("batch statistics only", deferred("bn", "BatchStatistics"), needs="batch norm"),
    "tent": AdapterEntry("lowers every sample's entropy by training the norms", deferred("tent", "Tent"), _DESCENT),
    "eta": AdapterEntry("the same for confident, varied samples only", deferred("eta", "Eta"), _ETA),
    "eata": AdapterEntry(
        "eta, held near the weights that matter on clean data",
        deferred("eata", "Eata"),
        (*_ETA, "fisher_weight", "fisher_images"),
        needs_fisher=True,
    ),
}


def make_adapter(name: str, network: "Network", settings: AdapterSettings, fisher: "State | None" = None) -> "Adapter":
    entry = ADAPTERS[name]
    return entry.build(network, settings, *([fisher] if entry.needs_fisher else []))

"""A model and unlabelled batches in, logits out: one file an adapter."""

import importlib
from typing import TYPE_CHECKING, NamedTuple

from eacp.adaptation.settings import AdapterSettings

if TYPE_CHECKING:
    from eacp.adaptation.base import Adapter
    from eacp.models.network import Network

FROZEN = "none"


class AdapterEntry(NamedTuple):
    summary: str
    location: str
    """Named, not imported, so that listing the adapters does not load torch."""
    settings: tuple[str, ...]
    """Those that it heeds. Only these enter its cache key and its MLflow params."""


_DESCENT = ("predict", "learning_rate", "momentum")
ADAPTERS = {
    "bn": AdapterEntry("batch statistics only", "eacp.adaptation.bn:BatchStatistics", ()),
    "tent": AdapterEntry("lowers every sample's entropy by training the norms", "eacp.adaptation.tent:Tent", _DESCENT),
    "eta": AdapterEntry(
        "lowers the entropy of confident, varied samples by training the norms",
        "eacp.adaptation.eta:Eta",
        (*_DESCENT, "entropy_margin", "similarity_margin"),
    ),
}


def make_adapter(name: str, network: "Network", settings: AdapterSettings) -> "Adapter":
    module, _, attribute = ADAPTERS[name].location.partition(":")
    adapter: Adapter = getattr(importlib.import_module(module), attribute)(network, settings)
    return adapter

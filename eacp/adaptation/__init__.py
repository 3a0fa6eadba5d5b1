"""A model and unlabelled batches in, logits out: one file an adapter."""

import importlib
from typing import TYPE_CHECKING, NamedTuple

from eacp.adaptation.settings import AdapterSettings

if TYPE_CHECKING:
    from eacp.adaptation.base import Adapter
    from eacp.models.network import Network

FROZEN = "none"


class Listing(NamedTuple):
    summary: str
    location: str
    """Named, not imported, so that listing the adapters does not load torch."""


ADAPTERS = {
    "eta": Listing(
        "lowers the entropy of confident, varied samples by training the norm layers", "eacp.adaptation.eta:Eta"
    )
}


def make_adapter(name: str, network: "Network", settings: AdapterSettings) -> "Adapter":
    module, _, attribute = ADAPTERS[name].location.partition(":")
    adapter: Adapter = getattr(importlib.import_module(module), attribute)(network, settings)
    return adapter

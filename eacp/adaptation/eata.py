"""EATA: ETA with a penalty on moving the weights that matter on clean data.

The loss gains λ · Σ F · (θ − θ⁰)², where θ⁰ are the starting weights and F their Fisher information.

Niu et al., "Efficient Test-Time Model Adaptation without Forgetting", ICML 2022.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from eacp.adaptation.descent import loss_scale, require_gradients
from eacp.adaptation.eta import Eta
from eacp.adaptation.norms import train_norm_parameters, use_batch_statistics
from eacp.adaptation.settings import AdapterSettings
from eacp.errors import EacpError
from eacp.models.network import Network, whole_batches
from eacp.store.states import State


class Eata(Eta):
    def __init__(self, network: Network, settings: AdapterSettings, fisher: State) -> None:
        super().__init__(network, settings)
        self.anchors = [
            (parameter, parameter.detach().clone(), torch.tensor(fisher[name], device=network.device))
            for name, parameter in self.descent.parameters.items()
        ]

    def penalty(self) -> Tensor | float:
        drift = sum((fisher * (now - start) ** 2).sum() for now, start, fisher in self.anchors)
        return self.settings.fisher_weight * drift


@torch.enable_grad()
def estimate_fisher(network: Network, batches: Iterable[Tensor], blend: float | None) -> State:
    """The mean, over clean batches, of the squared gradient of the cross-entropy against the model's top class."""
    use_batch_statistics(network.model, blend)
    parameters, scale = train_norm_parameters(network.model), loss_scale(network.hardware.precision)
    totals = [torch.zeros_like(parameter, dtype=torch.float32) for parameter in parameters.values()]
    count = 0
    for inputs in batches:
        with whole_batches(len(inputs)):
            logits = network(inputs).logits
            loss = scale * torch.nn.functional.cross_entropy(logits, logits.argmax(dim=1))
            require_gradients(loss)
            gradients = torch.autograd.grad(loss, list(parameters.values()), materialize_grads=True)
        for total, gradient in zip(totals, gradients, strict=True):
            total += (gradient.float() / scale) ** 2
        count += 1
    if not all(total.isfinite().all() for total in totals):
        raise EacpError("The gradients for eata's Fisher information overflowed. Use fp32.")
    return {name: (total / count).cpu().numpy() for name, total in zip(parameters, totals, strict=True)}

"""Entropy, and SGD with momentum on a few named parameters to lower it, with a state that saves as plain arrays."""

import torch
from torch import Tensor, nn

from eacp.adaptation.settings import AdapterSettings
from eacp.errors import InputError
from eacp.store.states import State

# Gradients underflow in fp16 unless the loss is scaled. A fixed scale leaves nothing more to save.
FP16_LOSS_SCALE = 1024.0


class Descent:
    def __init__(self, parameters: dict[str, nn.Parameter], settings: AdapterSettings, precision: str) -> None:
        self.parameters = parameters
        self.optimiser = torch.optim.SGD(parameters.values(), settings.learning_rate, settings.momentum)
        self.loss_scale = loss_scale(precision)

    def step(self, loss: Tensor) -> bool:
        """Take one step, unless the gradient overflowed."""
        require_gradients(loss)
        self.optimiser.zero_grad()
        (loss * self.loss_scale).backward()
        gradients = [parameter.grad for parameter in self.parameters.values() if parameter.grad is not None]
        if not torch.cat([gradient.div_(self.loss_scale).flatten() for gradient in gradients]).isfinite().all():
            return False
        self.optimiser.step()
        return True

    def state(self) -> State:
        tensors: dict[str, Tensor] = {}
        for name, parameter in self.parameters.items():
            tensors[f"parameter/{name}"] = parameter
            if (momentum := self.optimiser.state[parameter].get("momentum_buffer")) is not None:
                tensors[f"momentum/{name}"] = momentum
        return {name: tensor.detach().float().cpu().numpy().copy() for name, tensor in tensors.items()}

    @torch.no_grad()
    def restore(self, state: State) -> None:
        self.optimiser.state.clear()
        for name, parameter in self.parameters.items():
            parameter.copy_(torch.tensor(state[f"parameter/{name}"]))
            if (momentum := state.get(f"momentum/{name}")) is not None:
                self.optimiser.state[parameter]["momentum_buffer"] = torch.tensor(momentum).to(parameter)


def require_gradients(loss: Tensor) -> None:
    if not loss.requires_grad:
        raise InputError(
            "No gradient leads from the model's outputs to its norms, so it cannot learn. Take no_grad, "
            "inference_mode or detach out of its forward, or use a method that does not learn, such as bn+ecp2 or auto."
        )


def loss_scale(precision: str) -> float:
    return FP16_LOSS_SCALE if precision == "fp16" else 1.0


def softmax_entropy(logits: Tensor) -> Tensor:
    # Clamped, so that a class masked with −inf adds 0 and not NaN.
    log_probabilities = logits.clamp(min=-1e30).log_softmax(dim=1)
    return -(log_probabilities.exp() * log_probabilities).sum(dim=1)

"""What the adapters that learn share: SGD with momentum on the norms, to lower the entropy of the outputs."""

from abc import abstractmethod

import torch
from torch import Tensor, nn

from eacp.adaptation.base import Adapter
from eacp.adaptation.norms import train_norm_parameters, use_batch_statistics
from eacp.adaptation.settings import AdapterSettings
from eacp.errors import InputError
from eacp.models.network import Forward, Network
from eacp.store.states import State

# Gradients underflow in fp16 unless the loss is scaled. A fixed scale leaves nothing more to save.
FP16_LOSS_SCALE = 1024.0


class Learner(Adapter):
    """Uses each batch's statistics, and trains the scales and shifts of the norms."""

    spares_top = False
    """Whether the top of the network is left as it is."""

    def __init__(self, network: Network, settings: AdapterSettings) -> None:
        super().__init__(network, settings)
        use_batch_statistics(network.model, settings.blend)
        parameters = train_norm_parameters(network.model, spare_top=self.spares_top)
        self.descent = Descent(parameters, settings, network.hardware.precision)

    @abstractmethod
    def learn(self, inputs: Tensor, logits: Tensor) -> bool:
        """Take at most one step, and say whether any weight moved. The logits carry gradients."""

    @torch.enable_grad()
    def step(self, inputs: Tensor) -> tuple[Forward, bool]:
        # A copy, as the batch may be run again, and a first layer may work in place.
        logits, features = self.network(inputs.clone())
        return Forward(logits.detach(), features), self.learn(inputs, logits)

    def state(self) -> State:
        return super().state() | self.descent.state()

    def restore(self, state: State) -> None:
        super().restore(state)
        self.descent.restore(state)


class SelectiveLearner(Learner):
    """Learns only from samples of low entropy that also pass a filter of its own, and counts both."""

    counted: tuple[str, ...] = ("seen", "reliable", "used")

    @property
    def entropy_margin(self) -> float:
        return self.settings.number("entropy_margin")

    def reliable(self, entropy: Tensor) -> Tensor:
        passed = entropy < self.entropy_margin
        self.counts["seen"] += len(passed)
        self.counts["reliable"] += int(passed.sum())
        return passed

    def uses_any(self, used: Tensor) -> bool:
        self.counts["used"] += (count := int(used.sum()))
        return count > 0


class Descent:
    """An optimiser of a few named parameters, with a state that saves as plain arrays."""

    def __init__(self, parameters: dict[str, nn.Parameter], settings: AdapterSettings, precision: str) -> None:
        self.parameters = parameters
        self.optimiser = torch.optim.SGD(parameters.values(), settings.number("learning_rate"), settings.momentum)
        self.loss_scale = loss_scale(precision)

    def step(self, loss: Tensor) -> bool:
        """Take one step, unless the gradient overflowed."""
        if is_finite := self.backward(loss):
            self.optimiser.step()
        return is_finite

    def backward(self, loss: Tensor) -> bool:
        """Leave the loss's gradient on the parameters, and say whether it is finite."""
        require_gradients(loss)
        self.optimiser.zero_grad()
        (loss * self.loss_scale).backward()
        gradients = [parameter.grad for parameter in self.parameters.values() if parameter.grad is not None]
        return bool(torch.cat([gradient.div_(self.loss_scale).flatten() for gradient in gradients]).isfinite().all())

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

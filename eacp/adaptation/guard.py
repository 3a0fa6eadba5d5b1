"""ETA on blended statistics, beside the frozen model, which answers unless adapting seems to help.

Where adapting seems to hurt, nothing is learned and the weights go back to the start. Training on would lower the
entropy by force, and hide the harm from the very signal that showed it.
"""

import copy

import torch
from torch import Tensor

from eacp.adaptation.eta import Eta
from eacp.adaptation.settings import AdapterSettings
from eacp.adaptation.signals import Signals, Verdict
from eacp.models.network import Forward, Network
from eacp.store.states import State


class Guard(Eta):
    def __init__(self, network: Network, settings: AdapterSettings) -> None:
        self.frozen = copy.deepcopy(network)
        super().__init__(network, settings)
        self.start, self.signals = self.descent.state(), Signals()
        self.counts |= {"helped": 0, "hurt": 0}

    @torch.enable_grad()
    def step(self, inputs: Tensor) -> tuple[Forward, bool]:
        frozen = self.frozen.predict_frozen(inputs)
        logits, features = self.network(inputs)
        verdict = self.signals.judge(frozen.logits, logits.detach())
        self.counts["seen"] += len(inputs)
        if verdict is Verdict.HURTS:
            self.counts["hurt"] += len(inputs)
            self.descent.restore(self.start)
            self.running_mean = None
        else:
            self.learn(logits)
        if verdict is not Verdict.HELPS:
            return frozen, False
        self.counts["helped"] += len(inputs)
        # These are the outputs that were judged, so the batch is not run again after its step.
        return Forward(logits.detach(), features), False

    def state(self) -> State:
        return super().state() | {f"signal/{name}": total for name, total in self.signals.totals.items()}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.signals.totals = {name.partition("/")[2]: state[name] for name in state if name.startswith("signal/")}

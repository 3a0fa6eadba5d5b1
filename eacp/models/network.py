"""A model on its device: batches in, logits and penultimate features out."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from eacp.models.hardware import Hardware
from eacp.models.inspection import classifier_layer
from eacp.models.logits import find_logits
from eacp.models.memory import OutOfMemoryError, free_memory, is_out_of_memory
from eacp.models.weights.copying import copy_model

logger = logging.getLogger(__name__)

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}
# A CPU is quickest on batches whose activations stay in its caches: 8 images of 224 × 224 in fp32.
CPU_BATCH_BYTES = 8 * 3 * 224 * 224 * 4


class Forward(NamedTuple):
    logits: Tensor
    features: Tensor


class Network:
    """Takes the model for its own: pass a copy of one that must stay unchanged.

    Classes outside ``kept`` get a logit of −inf.
    """

    def __init__(
        self, model: nn.Module, hardware: Hardware, *, features: bool = True, kept: list[int] | None = None
    ) -> None:
        self.hardware = hardware
        self.device = torch.device(hardware.exact_device)
        self.model = model.to(self.device).eval()
        for parameter in model.parameters():
            parameter.requires_grad_(False)
        self._dtype = next((p.dtype for p in model.parameters() if p.is_floating_point()), None)
        self._kept = None if kept is None else torch.tensor(kept, device=self.device)
        self._most_rows: int | None = None
        self._features: Tensor | None = None
        self._head = classifier_layer(model) if features else None
        self.forward: Callable[[Tensor], Any] = self.model

    def __deepcopy__(self, memo: dict[int, Any]) -> "Network":
        kept = None if self._kept is None else self._kept.tolist()
        return Network(copy_model(self.model), self.hardware, features=self._head is not None, kept=kept)

    def on_its_card(self) -> AbstractContextManager[Any]:
        """Autocast, and code that says plain cuda, go by the current card, which each thread has its own of."""
        return torch.cuda.device(self.device) if self.hardware.is_cuda else nullcontext()

    def __call__(self, inputs: Tensor) -> Forward:
        """Run the whole batch at once. The logits are float32, whatever the precision."""
        dtype = self._dtype if inputs.is_floating_point() else None
        inputs = inputs.to(self.device, dtype, non_blocking=self.hardware.is_cuda)
        reduced = None if self.hardware.precision == "fp32" else DTYPES[self.hardware.precision]
        with (
            self.on_its_card(),
            # A plug-in may change the weights within a call, and autocast would go on with its copy of the old ones.
            torch.autocast(self.device.type, reduced, enabled=reduced is not None, cache_enabled=False),
            # For this call only, so that copies of the model carry no hook.
            nullcontext() if self._head is None else self._head.register_forward_pre_hook(self._keep_features),
        ):
            output = self.forward(inputs)
            logits = find_logits(output, len(inputs))
        if self._kept is not None:
            logits = torch.full_like(logits, -torch.inf).index_copy(1, self._kept, logits[:, self._kept])
        features, self._features = self._features, None
        if isinstance(output, Forward) and self._head is not None:  # from a model that runs a batch in parts
            features = output.features
        if features is None or len(features) != len(inputs):
            features = logits.new_empty((len(inputs), 0))
        return Forward(logits.float(), features.float())

    @torch.no_grad()
    def predict_frozen(self, inputs: Tensor) -> Forward:
        """Run a model whose rows do not affect each other, halving the batch until it fits in memory."""
        row_bytes = max(1, inputs[:1].numel()) * DTYPES[self.hardware.precision].itemsize
        best = max(1, CPU_BATCH_BYTES // row_bytes) if self.device.type == "cpu" else len(inputs)
        while True:
            rows = min(len(inputs), self._most_rows or best)
            try:
                logits, features = zip(*map(self, inputs.split(rows)), strict=True)
                return Forward(torch.cat(logits), torch.cat(features))
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
            if rows == 1:
                raise OutOfMemoryError(f"One input is too much for the memory of {self.device}. Use a smaller model.")
            self._most_rows = rows // 2
            logger.info("Out of memory on %s: going on with batches of %d", self.device, self._most_rows)
            free_memory()

    def _keep_features(self, head: nn.Module, arguments: tuple[Any, ...]) -> None:
        self._features = penultimate(arguments[0].detach(), head) if arguments else None


def penultimate(given: Tensor, head: nn.Module | None) -> Tensor:
    """A row of features for each input, from what the head was given: before the pooling, that is a map of them."""
    if given.ndim <= 2:
        return given
    return (given.flatten(2).mT if isinstance(head, nn.Conv2d) else given.flatten(1, -2)).mean(dim=1)


@contextmanager
def whole_batches(rows: int) -> Iterator[None]:
    """Stop on running out of memory, where splitting the batch would change the result."""
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        raise OutOfMemoryError(
            f"Out of memory while adapting on batches of {rows}. The batch size changes an adapter's result, "
            "so it is not lowered for you: set a smaller batch size."
        ) from error

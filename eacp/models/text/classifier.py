"""A transformers sequence classifier as a module of one tensor, which ``Network`` and the adapters can run."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from eacp.models.inspection import classifier_layer
from eacp.models.network import Forward, penultimate
from eacp.models.text.tokens import PADDING

# Tokens in one call of the model, padding included. A CPU is quickest while the activations stay in its caches.
CPU_TOKENS, GPU_TOKENS = 1024, 16384
# A call has a cost of its own, about that of this share of its tokens, so it is worth that much padding.
MOST_PADDING = 1 / 32


class TextClassifier(nn.Module):
    """From a ``Tokeniser``'s ids to logits and features, in the rows' order.

    It batches by length within each call, so that little padding is computed. Rows do not affect each other, so neither
    outputs nor gradients change: give an adapter its shuffled batches, and a frozen model some hundred rows at once.
    """

    def __init__(self, model: Any, tokenizer: Any) -> None:
        super().__init__()
        self.model = model
        trial = tokenizer("a b c")
        # XLNet and Funnel give the token that they classify a type of its own.
        self._types = trial["token_type_ids"] if any(trial.get("token_type_ids", ())) else None
        self._filler = model.config.get_text_config().pad_token_id
        self._ignores_padding = self._filler is not None and self._try_padding(trial["input_ids"])

    def forward(self, ids: Tensor) -> Forward:
        lengths = (ids != PADDING).sum(dim=1).tolist()
        # Without a padding token, transformers' decoders refuse a second row.
        most = 1 if self._filler is None else CPU_TOKENS if ids.device.type == "cpu" else GPU_TOKENS
        padding = int(MOST_PADDING * most) if self._ignores_padding else 0
        groups = [
            group
            for rows in self._runnable_together(ids)
            for group in group_by_length({row: lengths[row] for row in rows}, most, padding)
        ]
        logits, features = zip(*(self._run(ids[rows, : lengths[rows[0]]]) for rows in groups), strict=True)
        places = torch.tensor([row for rows in groups for row in rows], device=ids.device).argsort()
        return Forward(torch.cat(logits)[places], torch.cat(features)[places])

    def _runnable_together(self, ids: Tensor) -> list[list[int]]:
        """BART and T5 refuse a batch whose rows differ in their number of end tokens, and a text may spell one out."""
        if not getattr(self.model.config, "is_encoder_decoder", False):
            return [list(range(len(ids)))]
        n_ends = (ids == self.model.config.eos_token_id).sum(dim=1)
        return [torch.where(n_ends == count)[0].tolist() for count in n_ends.unique()]

    def _run(self, ids: Tensor) -> Forward:
        mask = ids != PADDING
        inputs = {"input_ids": ids.where(mask, self._filler or 0), "attention_mask": mask.long()}
        if self._types:
            types = inputs["token_type_ids"] = torch.full_like(ids, self._types[len(self._types) // 2])
            types[:, 0] = self._types[0]
            types.scatter_(1, mask.sum(dim=1, keepdim=True) - 1, self._types[-1])
        head, seen = classifier_layer(self.model), []
        with head.register_forward_pre_hook(lambda _, given: seen.append(given[0])) if head else nullcontext():
            logits = self.model(**inputs, return_dict=True).logits
        features = seen[-1].detach() if seen else logits.new_empty((len(ids), 0))
        if features.ndim == 3 and features.shape[1] == ids.shape[1]:  # a decoder's head sees every token
            features = features[torch.arange(len(ids)), mask.sum(dim=1) - 1]
        return Forward(logits, penultimate(features, head))

    @torch.no_grad()
    def _try_padding(self, row: list[int]) -> bool:
        """Some models read the last place whatever is in it, or take no mask. They get rows of one length only."""
        training = [layer for layer in self.model.modules() if layer.training]
        self.model.eval()
        try:
            alone, padded = (
                self._run(torch.tensor([row + [PADDING] * count], device=self.model.device)).features.float()
                for count in (0, 8)
            )
        finally:
            for layer in training:
                layer.training = True
        tolerance = max(1e-4, 8 * torch.finfo(self.model.dtype).eps)
        return bool((alone - padded).norm() <= tolerance * alone.norm())


def group_by_length(lengths: dict[int, int], most_tokens: int, most_padding: int) -> Iterator[list[int]]:
    """The rows, the longest first, in groups that keep within both limits once they are padded.

    >>> list(group_by_length(dict(enumerate([3, 9, 2, 8, 3, 3, 3, 3, 3])), most_tokens=18, most_padding=1))
    [[1, 3], [0, 4, 5, 6, 7, 8], [2]]
    """
    group: list[int] = []
    padding = 0
    for row in sorted(lengths, key=lambda row: -lengths[row]):
        width = lengths[group[0] if group else row]
        padding += width - lengths[row]
        if group and (padding > most_padding or (len(group) + 1) * width > most_tokens):
            yield group
            group, padding = [], 0
        group.append(row)
    if group:
        yield group

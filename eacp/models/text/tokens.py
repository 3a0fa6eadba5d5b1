"""How texts become the one tensor that a text model takes: a row of token ids each, cut at the model's limit."""

import hashlib
import json
import re
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# No token has this id, so a text that spells out the model's own padding token is still read whole.
PADDING = -1
# For a model whose files state no limit. transformers marks that with a huge number.
USUAL_LIMIT, NO_LIMIT = 512, 10**9
# A tokenizer reads all of a text before it cuts, at some hundred bytes a character.
MOST_CHARACTERS_A_TOKEN = 200
SURROGATE = re.compile("[\ud800-\udfff]")
# A fast tokenizer keeps its limit as state.
_ONE_AT_A_TIME = threading.Lock()


class Tokens(NamedTuple):
    ids: Tensor
    """A row for each text, in their order, filled up on the right with ``PADDING``."""
    n_cut: int
    """How many texts were longer than the limit."""


class Tokeniser:
    """A transformers tokenizer with a limit, such as ``token_limit`` gives. Call it on some texts."""

    def __init__(self, tokenizer: Any, most_tokens: int) -> None:
        self.tokenizer, self.most_tokens = tokenizer, most_tokens

    def __call__(self, texts: Sequence[str]) -> Tokens:
        most = MOST_CHARACTERS_A_TOKEN * self.most_tokens
        kept = slice(-most, None) if self.tokenizer.truncation_side == "left" else slice(most)
        readable = [SURROGATE.sub("\ufffd", text[kept]) for text in texts]
        # With room for one token more, a text that is too long shows itself.
        rows = self._encode(readable, self.most_tokens + 1)
        cut = [index for index, row in enumerate(rows) if len(row) > self.most_tokens or len(texts[index]) > most]
        for index, row in zip(cut, self._encode([readable[index] for index in cut], self.most_tokens), strict=True):
            rows[index] = row
        ids = np.full((len(rows), max(map(len, rows), default=1)), PADDING)
        for index, row in enumerate(rows):
            ids[index, : len(row)] = row
        return Tokens(torch.from_numpy(ids), len(cut))

    def vocabulary_digest(self) -> str:
        return hashlib.sha256(json.dumps(self.tokenizer.get_vocab(), sort_keys=True).encode()).hexdigest()[:24]

    def _encode(self, texts: list[str], most: int) -> list[list[int]]:
        with _ONE_AT_A_TIME:
            rows = self.tokenizer(texts, truncation=True, max_length=most, padding=False)["input_ids"] if texts else []
        # GPT-2's tokenizer adds no token of its own, and no model takes a row of none.
        return [row or [self.tokenizer.eos_token_id or self.tokenizer.unk_token_id or 0] for row in rows]


def token_limit(model: Any, tokenizer: Any) -> int:
    """The most tokens that a transformers model takes, its special ones among them."""
    limits = [tokenizer.model_max_length, getattr(model.config, "max_position_embeddings", None)]
    for name, layer in model.named_modules():
        # RoBERTa and its kin count positions from their padding token's id.
        if name.endswith("position_embeddings") and getattr(layer, "padding_idx", None) is not None:
            limits.append(len(layer.weight) - layer.padding_idx - 1)
    return min((int(limit) for limit in limits if limit and 0 < limit < NO_LIMIT), default=USUAL_LIMIT)

"""The logits, in whatever a model returns."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from eacp.errors import InputError


def find_logits(output: Any, n_rows: int) -> Tensor:
    if isinstance(output, Mapping):
        output = output.get("logits")
    elif hasattr(output, "logits"):
        output = output.logits
    elif isinstance(output, tuple | list) and output:
        output = output[0]
    # Some models squeeze a batch of one, or leave a 1 × 1 map.
    if isinstance(output, Tensor) and output.ndim == 1 and n_rows == 1:
        output = output[None]
    if (
        not isinstance(output, Tensor)
        or output.ndim < 2
        or output.shape[:2].numel() != output.numel()
        or len(output) != n_rows
    ):
        found = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else "no tensor named 'logits'"
        raise InputError(f"The model returned {found} for {n_rows} inputs. It must return a row of logits for each.")
    return output.flatten(1)

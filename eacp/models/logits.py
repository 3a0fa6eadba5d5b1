"""The logits, in whatever a model returns."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from eacp.conformal.scale import Wording, find_scale
from eacp.errors import InputError, list_some
from eacp.models.heads import ONE_OUTPUT

REMEDY = "It must return a row of logits for each: alone, first in a tuple, or under the name 'logits'."
WORDING = Wording(
    "The model's outputs",
    places=lambda _: "some rows",
    as_logits="pass probabilities=False to Predictor",
    rescaled="have the model return its logits, from before any sigmoid",
)


def find_logits(output: Any, n_rows: int) -> Tensor:
    chosen = output
    if isinstance(output, Mapping):
        chosen = output.get("logits")
    elif hasattr(output, "logits"):
        chosen = output.logits
    elif _is_unnamed(output):
        chosen = output[0]
    if isinstance(chosen, Tensor) and chosen.ndim and len(chosen) == chosen.numel() == n_rows:
        raise InputError(f"The model {ONE_OUTPUT}")
    # Some models squeeze a batch of one, or leave a 1 × 1 map.
    if isinstance(chosen, Tensor) and chosen.ndim == 1 and n_rows == 1:
        chosen = chosen[None]
    if not _has_rows(chosen, n_rows):
        raise InputError(f"The model returned {_describe(output)} for {n_rows} inputs. {REMEDY}")
    logits: Tensor = chosen.flatten(1)
    return logits


def refuse_unclear_tuple(model: nn.Module, output: Any, inputs: Tensor) -> None:
    """The first item is the logits only if no other could be: each comes before it, or gives the same answers."""
    if not _is_unnamed(output) or sum(_has_rows(part, len(inputs)) for part in output) < 2:
        return
    matrices = [weight for weight in model.parameters() if weight.ndim > 1 and weight.is_floating_point()]
    try:
        with torch.enable_grad():
            for weight in matrices:
                weight.requires_grad_(True)
            parts = model(inputs)
    finally:
        for weight in matrices:
            weight.requires_grad_(False)
    first = _weights_behind(parts[0])
    for place, part in enumerate(parts):
        if not (_has_rows(part, len(inputs)) and part.is_floating_point() and part.shape[1] > 1):
            continue
        behind = _weights_behind(part)
        agrees = part.shape == parts[0].shape and torch.equal(part.argmax(dim=1), parts[0].argmax(dim=1))
        if not (behind < first or (behind == first and agrees)):
            raise InputError(
                f"The model returned {_describe(output)}, and item {place} could be its classifier's as well as the "
                "first. Have it return the logits alone, or in a dict under 'logits'."
            )


def are_probabilities(outputs: Tensor, declared: bool | None = None, *, expected: bool | None = None) -> bool:
    values = outputs.detach().float().cpu().numpy()
    return find_scale(values, declared, expected=expected, wording=WORDING).are_probabilities


def logits_of(probabilities: Tensor) -> Tensor:
    probabilities = probabilities.float()
    # A multi-label head's first rows may happen to sum to 1.
    wording = WORDING._replace(places=lambda _: "some rows, like a multi-label head's sigmoids")
    find_scale(probabilities.detach().cpu().numpy(), declared=True, wording=wording)
    # Clamped, so that a probability of 0 has a gradient of 0 and not NaN.
    logs = probabilities.clamp(min=torch.finfo(torch.float32).tiny).log()
    return logs.masked_fill(probabilities == 0, -torch.inf)


def _is_unnamed(output: Any) -> bool:
    return isinstance(output, tuple | list) and len(output) > 0 and not hasattr(output, "logits")


def _has_rows(part: Any, n_rows: int) -> bool:
    return (
        isinstance(part, Tensor) and part.ndim >= 2 and part.shape[:2].numel() == part.numel() and len(part) == n_rows
    )


def _describe(output: Any) -> str:
    def shape(part: Any) -> str:
        return f"shape {tuple(part.shape)}" if isinstance(part, Tensor) else f"a {type(part).__name__}"

    if isinstance(output, Mapping):
        return "a dict of " + list_some([f"'{name}' ({shape(part)})" for name, part in output.items()])
    return "a tuple of " + list_some([*map(shape, output)]) if isinstance(output, tuple | list) else shape(output)


def _weights_behind(tensor: Tensor) -> set[int]:
    seen: set[Any] = set()
    waiting: list[Any] = [tensor.grad_fn]
    while waiting:
        if (step := waiting.pop()) is not None and step not in seen:
            seen.add(step)
            waiting += [earlier for earlier, _ in step.next_functions]
    return {id(step.variable) for step in seen if hasattr(step, "variable")}

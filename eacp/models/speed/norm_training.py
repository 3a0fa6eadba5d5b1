"""Keep and compute less in a network of which only the norms train."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from eacp.models.network import CPU_BATCH_BYTES


class _Pooled(NamedTuple):
    images: Tensor
    signs: Tensor
    maps: Tensor
    mean: Tensor
    variance: Tensor


class Stem(nn.Module):
    """A ResNet's first convolution, with the max pooling moved up from behind its batch norm and ReLU.

    Those two keep or reverse the order of a channel's values, so it is the same to pool first. Nothing here trains, so
    the network's largest maps are made a few images at a time, are never kept, and are not made again after a step.
    The norm no longer sees them, so it is handed their statistics.
    """

    def __init__(self, conv: nn.Module, norm: Any, pool: nn.Module) -> None:
        super().__init__()
        self.conv, self.pool = conv, pool
        self._beside = [norm]  # in a list, so that it keeps its place and name in the model
        self._stored = (norm.running_mean, norm.running_var)
        self._latest: _Pooled | None = None
        self.blend = 0.0
        """The weight of the batch's statistics against the stored ones."""

    @property
    def norm(self) -> Any:
        return self._beside[0]

    def forward(self, images: Tensor) -> Tensor:
        signs, pooled = self.norm.weight.detach().sign().view(-1, 1, 1), self._latest
        if pooled is None or not (torch.equal(pooled.signs, signs) and torch.equal(pooled.images, images)):
            pooled = self._latest = None  # its memory first
            pooled = self._latest = self._pool(images, signs)
        mean, variance = self._stored
        self.norm.running_mean = mean.lerp(pooled.mean, self.blend)
        self.norm.running_var = variance.lerp(pooled.variance, self.blend)
        return pooled.maps

    @torch.no_grad()
    def _pool(self, images: Tensor, signs: Tensor) -> _Pooled:
        maps, moments, stored = [], [], (self._stored[0].clone(), self._stored[1].clone())
        for part in images.split(max(1, CPU_BATCH_BYTES // images[0].nbytes)):
            made = self.conv(part)
            # Several times as fast as var_mean. With a momentum of 0 it updates nothing.
            moments.append(torch.stack(torch.batch_norm_update_stats(made, *stored, 0)))
            flip = torch.where(signs < 0, -1, 1).to(made.dtype)
            maps.append(self.pool(made.mul_(flip)).mul_(flip))
        shares = torch.tensor([[len(part) / len(images)] for part in maps])
        means, variances = torch.stack(moments).unbind(1)
        mean = (shares * means).sum(0)
        return _Pooled(
            images.clone(), signs, torch.cat(maps), mean, (shares * (variances + (means - mean) ** 2)).sum(0)
        )


def guard_group_norms(model: nn.Module) -> None:
    """With channels last, an older torch crashes on a group norm's gradient if its input needs none."""
    for layer in model.modules():
        if isinstance(layer, nn.GroupNorm) and torch.__version__ < "2.14":
            layer.register_forward_pre_hook(_avoid_channels_last)


def _avoid_channels_last(layer: nn.Module, given: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return tuple(inputs if inputs.requires_grad else inputs.contiguous() for inputs in given)


def keep_less(model: nn.Module) -> None:
    """Save for the backward pass only what it reads. The gradients stay the same, to the last bit."""
    for layer in model.modules():
        # Exact types only: a subclass may end in another operation.
        if type(layer) is nn.Conv2d:
            layer.register_forward_hook(_forget_input)
        elif type(layer) is nn.ReLU:
            layer.register_forward_hook(_keep_mask)


def _forget_input(layer: Any, given: Any, made: Any) -> None:
    """Only the gradient of the weights reads its values."""
    if hasattr(made.grad_fn, "_raw_saved_input") and not layer.weight.requires_grad:
        made.grad_fn._raw_saved_input.register_hooks(
            lambda inputs: torch.empty_like(inputs, device="meta"), lambda blank: torch.empty_like(blank, device="cpu")
        )


def _keep_mask(layer: Any, given: Any, made: Any) -> None:
    if made.grad_fn:
        dtype = made.dtype
        # torch converts bytes several times as fast as booleans.
        made.grad_fn._raw_saved_result.register_hooks(Tensor.bool, lambda mask: mask.view(torch.uint8).to(dtype))

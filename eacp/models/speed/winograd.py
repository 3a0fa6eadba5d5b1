"""3 × 3 convolutions with a quarter of the multiplications, for weights that do not train.

Each tile of 6 × 6 inputs gives 4 × 4 outputs, as Aᵀ[(G g Gᵀ) ⊙ (Bᵀ d B)]A. Summed over the channels, the product in
the middle is 36 matrix products. Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks", CVPR 2016.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor, nn

TILE, STEP = 6, 4
# With less, moving the values about takes longer than the multiplications that it saves.
FEWEST_CHANNELS, FEWEST_TILES = 64, 128
TILES_PER_THREAD = 256

_BT = [
    [4, 0, -5, 0, 1, 0],
    [0, -4, -4, 1, 1, 0],
    [0, 4, -4, -1, 1, 0],
    [0, -2, -1, 2, 1, 0],
    [0, 2, -1, -2, 1, 0],
    [0, 4, 0, -5, 0, 1],
]
_G = [
    [1 / 4, 0, 0],
    [-1 / 6] * 3,
    [-1 / 6, 1 / 6, -1 / 6],
    [1 / 24, 1 / 12, 1 / 6],
    [1 / 24, -1 / 12, 1 / 6],
    [0, 0, 1],
]
_AT = [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]]
# Each works on both axes of a flattened tile.
_OF_INPUTS, _OF_WEIGHTS, _TO_OUTPUTS = (
    torch.kron(*[torch.tensor(rows, dtype=torch.float64)] * 2).float() for rows in (_BT, _G, _AT)
)


class TiledConv(nn.Conv2d):
    def forward(self, maps: Tensor) -> Tensor:
        is_fp32 = maps.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        is_worth_it = maps.is_contiguous(memory_format=torch.channels_last) and _count_tiles(maps) >= FEWEST_TILES
        if self.weight.requires_grad or not (is_fp32 and is_worth_it):
            return super().forward(maps)
        made: Tensor = _Convolve.apply(maps, self.weight)
        return made


def tile_convolutions(model: nn.Module) -> None:
    for layer in model.modules():
        if (
            type(layer) is nn.Conv2d
            and (layer.kernel_size, layer.groups, layer.padding_mode) == ((3, 3), 1, "zeros")
            and layer.stride == layer.padding == layer.dilation == (1, 1)
            and layer.bias is None
            and min(layer.in_channels, layer.out_channels) >= FEWEST_CHANNELS
        ):
            layer.__class__ = TiledConv


class _Convolve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, maps: Tensor, weight: Tensor) -> Tensor:
        context.save_for_backward(weight)
        return _convolve(maps, weight)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (weight,) = context.saved_tensors
        return _convolve(gradient, weight.flip(2, 3).transpose(0, 1)), None


def _convolve(maps: Tensor, weight: Tensor) -> Tensor:
    (count, channels, height, width), filters = maps.shape, len(weight)
    kernels = (_OF_WEIGHTS @ weight.permute(2, 3, 0, 1).flatten(0, 1).flatten(1)).view(-1, filters, channels).mT
    made = torch.empty(count, filters, height, width, dtype=maps.dtype, memory_format=torch.channels_last)
    # A few images at a time, so that their tiles stay in the CPU's caches.
    at_once = max(1, TILES_PER_THREAD * torch.get_num_threads() // _count_tiles(maps[:1]))
    for part, into in zip(*(each.permute(0, 2, 3, 1).split(at_once) for each in (maps, made)), strict=True):
        to_tiles, to_pixels = _transforms(len(part), height, width)
        tiles = to_tiles(part.flatten(0, 2).contiguous()).view(-1, TILE**2, channels)
        products = torch.bmm(tiles.transpose(0, 1), kernels)
        into.view(-1, filters).copy_(to_pixels(products.view(-1, filters)))
    return made


def _count_tiles(maps: Tensor) -> int:
    return len(maps) * math.ceil(maps.shape[2] / STEP) * math.ceil(maps.shape[3] / STEP)


@lru_cache(maxsize=16)
def _transforms(count: int, height: int, width: int) -> tuple[Callable[[Tensor], Tensor], ...]:
    """From a row for each pixel to 36 for each tile, and from 36 matrices with a row for each tile back to pixels."""
    pixels = torch.arange(count * height * width).view(count, height, width)
    padded = nn.functional.pad(pixels, (1, 1 + -width % STEP, 1, 1 + -height % STEP), value=-1)
    tiles = padded.unfold(1, TILE, STEP).unfold(2, TILE, STEP).flatten(0, 2)
    # Where each pixel lies among the tiles' centres. The padding sorts first.
    places = tiles[:, 1:-1, 1:-1].flatten().argsort()[-pixels.numel() :]
    products = (places // STEP**2)[:, None] + len(tiles) * torch.arange(TILE**2)
    to_tiles = _weighted_sums(tiles.flatten(1)[:, None], _OF_INPUTS)
    return to_tiles, _weighted_sums(products, _TO_OUTPUTS[places % STEP**2])


def _weighted_sums(rows: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
    """Sums of these rows of a matrix, along the last axis; row −1 is 0. Most weights are 0, and cost nothing here."""
    rows, weights = torch.broadcast_tensors(rows, weights)
    counts = (is_term := (rows >= 0) & (weights != 0)).sum(-1).flatten()
    starts = (counts.cumsum(0) - counts).int()
    return partial(
        nn.functional.embedding_bag,
        rows[is_term].int(),
        offsets=starts,
        mode="sum",
        per_sample_weights=weights[is_term],
    )

"""``demo:narrow`` and ``demo:wide``: small batch-norm networks for pictures of two digits."""

from pathlib import Path
from typing import NoReturn

from torch import nn

from eacp.conformal.classes.names import Classes
from eacp.errors import InputError, check_choice
from eacp.models.preprocessing import Preprocessing

WIDTHS = {"narrow": 8, "wide": 16}
HEIGHT, WIDTH = 24, 48


def resolve(name: str) -> str:
    check_choice("demo network", name, list(WIDTHS))
    return name


def fetch(architecture: str, files: object = None) -> NoReturn:
    raise InputError(f"demo:{architecture} has no published weights. 'eacp demo' trains it.")


load = fetch


def describe(architecture: str, files: list[Path]) -> tuple[Classes, Preprocessing]:
    size = (HEIGHT, WIDTH)
    return Classes(100), Preprocessing(resize=size, crop=size, mean=(0, 0, 0), std=(1, 1, 1))


def build(architecture: str, n_classes: int) -> nn.Module:
    width = WIDTHS[architecture]
    layers: list[nn.Module] = []
    for inputs, outputs in ((3, width), (width, 2 * width), (2 * width, 4 * width)):
        layers += [nn.Conv2d(inputs, outputs, 3, 2, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]
    flat = 4 * width * (HEIGHT // 8) * (WIDTH // 8)
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(flat, 8 * width), nn.ReLU(), nn.Linear(8 * width, n_classes))

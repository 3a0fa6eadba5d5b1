"""Make the demo's images and train its networks, once."""

import logging
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save_file
from torch import nn

from eacp.data.digits import Pictures, corrupt, mnist_digits, optical_digits, pair_up
from eacp.data.download.disk import locked, staged
from eacp.home import data_folder
from eacp.models.sources.demo import WIDTHS, build

logger = logging.getLogger(__name__)

IMAGES_PER_FOLDER = 1000
# A short training leaves the accuracy near 80%, like that of an ImageNet model.
TRAINING_STEPS, TRAINING_BATCH = 250, 64


def prepare_demo() -> Path:
    """The folder that holds them. It appears whole or not at all."""
    folder = data_folder() / "demo"
    with locked(folder):
        if not folder.exists():
            with staged(folder) as staging:
                _fill(staging)
    return folder


def _fill(folder: Path) -> None:
    logger.info("Composing two-digit numbers and training two small networks on them")
    rng = np.random.default_rng(0)
    mnist = mnist_digits()
    training, held_out = map(mnist.take, np.split(rng.permutation(len(mnist.labels)), [3000]))
    clean = pair_up(held_out, IMAGES_PER_FOLDER, rng)
    folders = {
        "calibration": pair_up(held_out, IMAGES_PER_FOLDER, rng),
        "clean": clean,
        "other-writers": pair_up(optical_digits(), IMAGES_PER_FOLDER, rng),
        **corrupt(clean, rng),
    }
    for name, pictures in folders.items():
        pictures.save(folder / name)
    for architecture in WIDTHS:
        save_file(train(architecture, training, rng).state_dict(), folder / f"{architecture}.safetensors")


def train(architecture: str, digits: Pictures, rng: np.random.Generator) -> nn.Module:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = build(architecture, n_classes=100)
    optimiser = torch.optim.SGD(model.parameters(), momentum=0.9, weight_decay=5e-4)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, max_lr=0.1, total_steps=TRAINING_STEPS)
    for _ in range(TRAINING_STEPS):
        pixels, labels = pair_up(digits, TRAINING_BATCH, rng)
        # Without varied ink and paper, the mildest shift leaves these networks guessing.
        ink, paper = rng.random((2, TRAINING_BATCH, 1, 1), np.float32)
        inputs = torch.from_numpy(pixels * (1 - ink / 2) + paper / 10)[:, None].expand(-1, 3, -1, -1)
        loss = nn.functional.cross_entropy(model(inputs), torch.from_numpy(labels))
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return model

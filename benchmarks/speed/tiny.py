"""Make a small untrained network and labelled noise for it: in a folder, a numbered subfolder for each size given."""

import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from safetensors.torch import save_file

from eacp.models.sources.demo import HEIGHT, WIDTH, build


def save_network(folder: Path, classes: int) -> str:
    torch.manual_seed(0)
    model = build("narrow", classes)
    with torch.no_grad():
        model[-1].weight *= 40  # confident enough for ETA to learn from
        for _ in range(30):
            model(torch.rand(16, 3, HEIGHT, WIDTH))
    save_file(model.state_dict(), folder / "net.safetensors")
    return f"demo:narrow@{folder}/net.safetensors"


def save_pictures(folder: Path, count: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    folder.mkdir()
    for row in range(count):
        Image.fromarray(rng.integers(256, size=(3, 6, 3), dtype=np.uint8)).save(folder / f"{row}.png")
    rows = (f"{row}.png,{label}\n" for row, label in enumerate(rng.integers(100, size=count)))
    (folder / "labels.csv").write_text("file,label\n" + "".join(rows))


if __name__ == "__main__":
    save_network(root := Path(sys.argv[1]), 100)
    for number, size in enumerate(sys.argv[2:]):
        save_pictures(root / str(number), int(size), number)

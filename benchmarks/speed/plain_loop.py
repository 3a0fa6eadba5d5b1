"""Five methods, worked as the authors' script works: a fresh fp32 model and a whole pass each, with autograd on."""

import csv
import json
import math
import sys
from pathlib import Path

import timm
import torch
from PIL import Image
from torch import Tensor, nn

ALPHA, ENTROPY_MARGIN, SIMILARITY_MARGIN = 0.1, 0.4 * math.log(1000), 0.05


def entropy_of(logits: Tensor) -> Tensor:
    return -(logits.softmax(1) * logits.log_softmax(1)).sum(1)


class Eta:
    def __init__(self, model: nn.Module) -> None:
        model.train().requires_grad_(False)
        for layer in model.modules():
            if isinstance(layer, nn.BatchNorm2d):
                layer.requires_grad_(True)
                layer.track_running_stats, layer.running_mean, layer.running_var = False, None, None
        self.model, self.mean = model, None
        self.optimiser = torch.optim.SGD([each for each in model.parameters() if each.requires_grad], 2.5e-4, 0.9)

    def step(self, inputs: Tensor) -> None:
        logits = self.model(inputs)
        entropy, probabilities = entropy_of(logits), logits.detach().softmax(1)
        used = entropy < ENTROPY_MARGIN
        if self.mean is not None:
            used &= torch.cosine_similarity(probabilities, self.mean[None]) < SIMILARITY_MARGIN
        if used.any():
            mean = probabilities[used].mean(0)
            self.mean = mean if self.mean is None else 0.9 * self.mean + 0.1 * mean
            (entropy * (ENTROPY_MARGIN - entropy.detach()).exp())[used].mean().backward()
            self.optimiser.step()
            self.optimiser.zero_grad()


def evaluate(method: str, rows: list[list[str]], threshold: float) -> dict[str, object]:
    model = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    adapter, batches = Eta(model) if method in ("eta", "eacp2") else None, []
    for start in range(0, len(rows), 64):
        inputs = torch.stack([transform(Image.open(file).convert("RGB")) for file, _ in rows[start : start + 64]])
        if adapter:
            adapter.step(inputs)
        batches.append(model(inputs).detach())
    logits, labels = torch.cat(batches).double(), torch.tensor([int(label) for _, label in rows])
    probabilities = logits.softmax(1)
    if method == "naive":
        falling, order = probabilities.sort(dim=1, descending=True)
        sets = (falling.cumsum(1) - falling <= 1 - ALPHA).gather(1, order.argsort(1))
    else:
        scale = entropy_of(logits).quantile(1 - ALPHA).clamp(min=1) ** 2 if method.endswith("2") else 1
        sets = probabilities * scale >= threshold
    covered = sets[range(len(labels)), labels]
    return {"method": method, "coverage": covered.double().mean().item(), "mean_size": sets.sum().item() / len(sets)}


if __name__ == "__main__":
    manifest, threshold, *methods = sys.argv[1:]
    listed = list(csv.reader(Path(manifest).read_text().splitlines()))[1:]
    print(json.dumps([evaluate(method, listed, float(threshold)) for method in methods]))

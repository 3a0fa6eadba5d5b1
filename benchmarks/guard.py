"""Print, as Markdown, the accuracy of the frozen model, guard and other adapters. docs/adapting.md has the method."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import panels
from eacp.adaptation.settings import AdapterSettings
from eacp.models.hardware import keep_freed_memory

Columns = dict[str, dict[str, Any]]

ON_RESNET: Columns = {"frozen": {}, "`eta`": {"adapter": "eta"}, "`guard`": {"adapter": "guard"}}
SEEN = ("gaussian_noise", "motion_blur", "contrast", "brightness")
UNSEEN = ("impulse_noise", "defocus_blur", "snow", "fog", "pixelate")
HARMLESS: dict[str, tuple[str, dict[str, Any]]] = {
    "no shift": ("photos/test", {}),
    "no shift, batches of 4": ("photos/test", {"batch_size": 4}),
    "Caltech": ("caltech", {}),
    "Caltech, sorted by class": ("caltech", {"shuffle_seed": None}),
}

# As guard does, and as the published code of both.
BEFORE_STEP = AdapterSettings(predict="before_step")
ON_VIT: Columns = {
    "frozen": {},
    "`sar`": {"adapter": "sar", "settings": BEFORE_STEP},
    "`deyo`": {"adapter": "deyo", "settings": BEFORE_STEP},
    "`guard` at 0.00025": {"adapter": "guard", "settings": AdapterSettings(learning_rate=0.00025)},
    "`guard`": {"adapter": "guard"},
}
VIT_DATA: dict[str, tuple[str, int, dict[str, Any]]] = {
    "gaussian_noise 5": ("photos/test@gaussian_noise:5", 512, {}),
    "contrast 5": ("photos/test@contrast:5", 512, {}),
    "Caltech, sorted by class, batches of 16": ("caltech", 256, {"shuffle_seed": None, "batch_size": 16}),
}


def measure(title: str, model: str, columns: Columns, data: Path, limit: int, **choices: Any) -> list[float]:
    passes = [panels.run_model(model, data, limit, **own, **choices) for own in columns.values()]
    counts = passes[-1][1].counts
    accuracies = [float((logits.argmax(axis=1) == labels).mean()) for (logits, labels), _ in passes]
    return show(title, [*accuracies, counts["helped"] / counts["seen"]])


def show(title: str, figures: list[float]) -> list[float]:
    print(f"| {title} | {' | '.join(f'{each:.3f}' for each in figures[:-1])} | {figures[-1]:.0%} |", flush=True)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the reference photos/ and caltech/")
    parser.add_argument("--vit", action="store_true", help="measure ViT-B in bf16, in place of ResNet-18")
    arguments = parser.parse_args()
    data, columns = arguments.data, ON_VIT if arguments.vit else ON_RESNET
    keep_freed_memory()
    print(f"| Data | {' | '.join(columns)} | answered adapted |\n|---|{'--:|' * (len(columns) + 1)}")
    if arguments.vit:
        for title, (place, limit, choices) in VIT_DATA.items():
            measure(title, panels.VIT, columns, data / place, limit, precision="bf16", **choices)
        return
    for title, (place, choices) in HARMLESS.items():
        measure(title, panels.RESNET, columns, data / place, 512, **choices)
    rows = [
        measure(f"{name} 4", panels.RESNET, columns, data / f"photos/test@{name}:4", 256) for name in (*SEEN, *UNSEEN)
    ]
    show("mean over the corruptions", np.mean(rows, axis=0).tolist())


if __name__ == "__main__":
    main()

"""Print, as Markdown, the accuracy of the frozen model, ETA and guard. docs/adapting.md has the method."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import panels
from eacp.models.hardware import keep_freed_memory

ADAPTERS = ("none", "eta", "guard")
SEEN = ("gaussian_noise", "motion_blur", "contrast", "brightness")
UNSEEN = ("impulse_noise", "defocus_blur", "snow", "fog", "pixelate")
HARMLESS: dict[str, tuple[str, dict[str, Any]]] = {
    "no shift": ("photos/test", {}),
    "no shift, batches of 4": ("photos/test", {"batch_size": 4}),
    "Caltech": ("caltech", {}),
    "Caltech, sorted by class": ("caltech", {"shuffle_seed": None}),
}


def measure(title: str, data: Path, limit: int, **choices: Any) -> list[float]:
    passes = [panels.run_model(panels.RESNET, data, limit, adapter=adapter, **choices) for adapter in ADAPTERS]
    counts = passes[-1][1].counts
    accuracies = [float((logits.argmax(axis=1) == labels).mean()) for (logits, labels), _ in passes]
    return show(title, [*accuracies, counts["helped"] / counts["seen"]])


def show(title: str, figures: list[float]) -> list[float]:
    print(f"| {title} | {' | '.join(f'{each:.3f}' for each in figures[:-1])} | {figures[-1]:.0%} |", flush=True)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the reference photos/ and caltech/")
    data = parser.parse_args().data
    keep_freed_memory()
    print("| Data | frozen | `eta` | `guard` | answered adapted |\n|---|--:|--:|--:|--:|")
    for title, (place, choices) in HARMLESS.items():
        measure(title, data / place, 512, **choices)
    rows = [measure(f"{name} 4", data / f"photos/test@{name}:4", 256) for name in (*SEEN, *UNSEEN)]
    show("mean over the corruptions", np.mean(rows, axis=0).tolist())


if __name__ == "__main__":
    main()

"""Print, as Markdown, where ETA is said to have hurt, and what it did to the accuracy. docs/adapting.md sums it up."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import eacp
import panels
from eacp.inference.cached.engine import open_pass
from eacp.predict.harm import find_harm

CORRUPTIONS = ("gaussian_noise", "impulse_noise", "contrast", "brightness", "fog", "pixelate")
UNSEEN = ("motion_blur", "defocus_blur", "snow")
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "no shift": ("photos/test", {}),
    "no shift, batches of 4": ("photos/test", {"batch_size": 4}),
    "Caltech": ("caltech", {}),
    "Caltech, sorted by class": ("caltech", {"shuffle_seed": None}),
    **{f"{name} 4": (f"photos/test@{name}:4", {}) for name in (*CORRUPTIONS, *UNSEEN)},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the reference photos/, caltech/ and logits/")
    data = parser.parse_args().data
    clean = np.load(data / "logits/resnet18/calibration.npz")
    calibration = eacp.calibrate(clean["logits"], clean["labels"])._stats
    print("| Data | frozen | `eta` | said without labels | said with labels |\n|---|--:|--:|---|---|")
    for title, (place, choices) in CASES.items():
        passes = [
            panels.run_model(panels.RESNET, data / place, 256, adapter=adapter, **{"batch_size": 32} | choices)
            for adapter in ("none", "eta")
        ]
        frozen, adapted = (open_pass(cached) for _, cached in passes)
        figures = [f"{(logits.argmax(axis=1) == labels).mean():.3f}" for (logits, labels), _ in passes]
        said = [find_harm(frozen.outputs, adapted.outputs, calibration, labels) for labels in (None, adapted.labels)]
        print(f"| {' | '.join([title, *figures, *('yes' if harm else 'no' for harm in said)])} |", flush=True)


if __name__ == "__main__":
    main()

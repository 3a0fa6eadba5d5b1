"""What bf16 changes, with ResNet-18 calibrated in each precision. Without instructions for it, this is slow."""

import json

from measuring import RESNET, eacp, photos, scratch, show

LIMIT = 512
METHODS = ("splitcp", "ecp2", "auto")


def main() -> None:
    print(__doc__)
    found = []
    with scratch() as folder:
        for precision in ("fp32", "bf16"):
            data = ("--calibration", photos() / "calibration", "--shift", photos() / "test", "--limit", LIMIT)
            choices = (f"--precision={precision}", *(f"--method={method}" for method in METHODS))
            eacp("run", "--model", RESNET, *data, *choices, "--json", folder / "rows.json")
            found.append(json.loads((folder / "rows.json").read_text()))
    metrics = ("accuracy", "coverage", "mean_size")
    show(
        ["fp32, then bf16", *metrics],
        *([a["method"], *(f"{a[name]:.3f}, {b[name]:.3f}" for name in metrics)] for a, b in zip(*found, strict=True)),
    )


if __name__ == "__main__":
    main()

"""splitcp, ecp2 and eacp2 from an empty cache, on ten times the images."""

import shutil
from functools import partial
from pathlib import Path

from measuring import HERE, RESNET, Cost, alternate, eacp, photos, run, scratch, show


def compare(folder: Path, title: str, model: str, clean: Path, shift: Path, count: int) -> list[object]:
    calibration = folder / "calibration.json"
    eacp("calibrate", clean, "--model", model, "--out", calibration, "--allow-chance")

    def measure(limit: int) -> Cost:
        shutil.rmtree(folder / "home" / "cache")
        data = ("--calibration", calibration, "--shift", shift, "--limit", limit)
        return eacp("run", "--model", model, *data, "--method=splitcp", "--method=ecp2", "--method=eacp2")

    measure(8)  # which makes the databases
    few, many = alternate({"few": partial(measure, count), "many": partial(measure, 10 * count)}).values()
    return [
        f"{title}, {count:,} and {10 * count:,}",
        f"{few.seconds:.0f} and {many.seconds:.0f}",
        f"{many.seconds / few.seconds:.1f}",
        f"{few.megabytes:,.0f} and {many.megabytes:,.0f}",
        f"{many.megabytes / few.megabytes:.2f}",
    ]


def main() -> None:
    print(__doc__)
    with scratch() as folder:
        rows = [compare(folder, "ResNet-18", RESNET, photos() / "calibration", photos() / "test", 100)]
        run(HERE / "tiny.py", folder, 500, 50_000)
        rows.append(
            compare(folder, "a tiny network", f"demo:narrow@{folder}/net.safetensors", folder / "0", folder / "1", 5000)
        )
    show(["Images", "seconds", "ratio", "peak MB", "ratio"], *rows)


if __name__ == "__main__":
    main()

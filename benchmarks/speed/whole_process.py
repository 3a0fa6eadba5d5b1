"""Five methods on 512 photos, from an empty cache, against a loop that works as the authors' script does."""

import csv
import json
import shutil
from functools import partial
from pathlib import Path

from measuring import HERE, RESNET, Cost, alternate, eacp, has_bf16, photos, run, scratch, show

METHODS = ("splitcp", "naive", "ecp2", "eta", "eacp2")
PHOTOS = 512


def write_manifest(path: Path, folder: Path, count: int) -> Path:
    header, *rows = csv.reader((folder / "labels.csv").read_text().splitlines())
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, *([folder / name, label] for name, label in rows[:count])])
    return path


def prepare(folder: Path, manifest: Path, precision: str) -> None:
    """A calibration in this precision, and an experiment that uses it."""
    calibration = folder / f"calibration-{precision}.json"
    eacp("calibrate", photos() / "calibration", "--model", RESNET, "--precision", precision, "--out", calibration)
    experiment = {"models": RESNET, "calibration": str(calibration), "shifts": str(manifest), "methods": METHODS}
    (folder / f"{precision}.yaml").write_text(json.dumps(experiment | {"order": "given", "precision": precision}))


def ours(folder: Path, precision: str, emptied: str) -> Cost:
    shutil.rmtree(folder / emptied, ignore_errors=True)
    cost = eacp("run", folder / f"{precision}.yaml", "--json", folder / "rows.json")
    return cost._replace(output=(folder / "rows.json").read_text())


def differences(plain: Cost, cost: Cost) -> list[str]:
    pairs = list(zip(json.loads(plain.output), json.loads(cost.output), strict=True))
    coverage = max(abs(theirs["coverage"] - row["coverage"]) for theirs, row in pairs)
    size = max(abs(theirs["mean_size"] / row["mean_size"] - 1) for theirs, row in pairs)
    return [f"{coverage:.4f}", f"{size:.2%}"]


def main() -> None:
    print(__doc__)
    precisions = ["fp32", "bf16"][: 1 + has_bf16()]
    with scratch() as folder:
        manifest = write_manifest(folder / "test.csv", photos() / "test", PHOTOS)
        for precision in precisions:
            prepare(folder, manifest, precision)
        calibration = str(folder / "calibration-fp32.json")
        threshold = run("-c", f"import eacp; print(eacp.load_calibration({calibration!r}).threshold)").output
        costs = alternate(
            {
                "plain loop, fp32": partial(run, HERE / "plain_loop.py", manifest, threshold, *METHODS),
                "eacp, fp32, first run ever": partial(ours, folder, "fp32", "home"),
                **{f"eacp, {each}": partial(ours, folder, each, "home/cache") for each in precisions},
            }
        )
    plain, rows = costs["plain loop, fp32"], []
    for name, cost in costs.items():
        ratios = (f"{plain.seconds / cost.seconds:.2f}", f"{cost.megabytes / plain.megabytes:.2f}")
        rows.append([name, f"{cost.seconds:.1f}", f"{cost.megabytes:.0f}", *ratios, *differences(plain, cost)])
    show(["", "seconds", "peak MB", "times as fast", "times the memory", "coverage off by", "size off by"], *rows)
    print("Memory includes child processes, such as Prefect's server.")


if __name__ == "__main__":
    main()

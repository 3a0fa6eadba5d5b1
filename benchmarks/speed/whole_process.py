"""Five methods on 512 photos, from an empty cache, against a loop that works as the authors' script does."""

import csv
import json
import shutil
from pathlib import Path

from measuring import HERE, RESNET, Cost, alternate, eacp, has_bf16, photos, run, scratch, show

METHODS = ("splitcp", "naive", "ecp2", "eta", "eacp2")


def write_manifest(path: Path, folder: Path, count: int) -> Path:
    header, *rows = csv.reader((folder / "labels.csv").read_text().splitlines())
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, *([folder / name, label] for name, label in rows[:count])])
    return path


def main() -> None:
    print(__doc__)
    with scratch() as folder:
        manifest, calibration = write_manifest(folder / "test.csv", photos() / "test", 512), folder / "calibration.json"
        eacp("calibrate", photos() / "calibration", "--model", RESNET, "--out", calibration)
        threshold = run("-c", f"import eacp; print(eacp.load_calibration({str(calibration)!r}).threshold)").output
        experiment = {"models": RESNET, "calibration": str(calibration), "shifts": str(manifest), "methods": METHODS}
        (folder / "experiment.yaml").write_text(json.dumps(experiment | {"order": "given"}))

        def ours(emptied: str) -> Cost:
            shutil.rmtree(folder / emptied, ignore_errors=True)
            return eacp("run", folder / "experiment.yaml", "--json", folder / "rows.json")

        costs = alternate(
            {
                "plain loop": lambda: run(HERE / "plain_loop.py", manifest, threshold, *METHODS),
                "eacp, first run ever": lambda: ours("home"),
                "eacp": lambda: ours("home/cache"),
            }
        )
        pairs = list(
            zip(*map(json.loads, (costs["plain loop"].output, (folder / "rows.json").read_text())), strict=True)
        )
    plain = costs["plain loop"].seconds
    show(
        ["", "seconds", "peak MB", "times as fast"],
        *([name, f"{c.seconds:.1f}", f"{c.megabytes:.0f}", f"{plain / c.seconds:.2f}"] for name, c in costs.items()),
    )
    coverage = max(abs(theirs["coverage"] - row["coverage"]) for theirs, row in pairs)
    size = max(abs(theirs["mean_size"] / row["mean_size"] - 1) for theirs, row in pairs)
    print(
        f"Goal: {4 if has_bf16() else 2.5}. The two differ by at most {coverage:.4f} in coverage, {size:.2%} in size."
    )


if __name__ == "__main__":
    main()

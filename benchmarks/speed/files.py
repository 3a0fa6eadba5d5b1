"""``eacp predict`` on a CSV of 100,000 rows and 100 classes, against pyarrow reading that file and writing it again."""

import shutil
import sys
from functools import partial
from pathlib import Path

from measuring import Cost, alternate, eacp, run, scratch, show

ROWS, CALIBRATION_ROWS, CLASSES = 100_000, 5_000, 100
COPY = {
    "csv": "import sys, pyarrow.csv as csv; csv.write_csv(csv.read_csv(sys.argv[1]), sys.argv[2])",
    "parquet": "import sys, pyarrow.csv as csv, pyarrow.parquet as pq; "
    "pq.write_table(csv.read_csv(sys.argv[1]), sys.argv[2])",
}


def write_tables(folder: Path, kind: str) -> None:
    """Outputs in float32, with the digits that pandas would write."""
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv

    for seed, (name, rows) in enumerate({"calibration": CALIBRATION_ROWS, "new": ROWS}.items()):
        rng = np.random.default_rng(seed)
        values = rng.standard_normal((rows, CLASSES), np.float32) * 4
        labels = {"label": (values + rng.gumbel(size=values.shape)).argmax(axis=1)} if name == "calibration" else {}
        if kind == "probabilities":
            values = np.exp(values) / np.exp(values).sum(axis=1, keepdims=True)
        outputs = {f"{kind}_{index}": column for index, column in enumerate(values.T)}
        table = pa.table({"id": [f"row-{row}" for row in range(rows)], **outputs, **labels})
        csv.write_csv(table, folder / f"{name}.csv", csv.WriteOptions(quoting_style="none"))


def predict(folder: Path, out: Path) -> Cost:
    shutil.rmtree(folder / "home", ignore_errors=True)
    return eacp("predict", folder / "new.csv", "--calibration", folder / "calibration.csv", "--out", out)


def main() -> None:
    rows: list[list[object]] = [
        ["CSV of", "To", "Seconds", "pyarrow's", "Times", "Times in CPU", "Peak MB", "pyarrow's"]
    ]
    for kind in ("logits", "probabilities"):
        with scratch() as folder:
            run(__file__, folder, kind)
            for suffix, copy in COPY.items():
                out = folder / f"out.{suffix}"
                contenders = {
                    "eacp": partial(predict, folder, out),
                    "pyarrow": partial(run, "-c", copy, folder / "new.csv", out),
                }
                ours, theirs = alternate(contenders).values()
                times = [ours.seconds, theirs.seconds, ours.seconds / theirs.seconds, ours.cpu / theirs.cpu]
                peaks = [f"{each.megabytes:,.0f}" for each in (ours, theirs)]
                rows.append([kind, suffix, *(f"{each:.1f}" for each in times), *peaks])
    show(*rows)


if __name__ == "__main__":
    write_tables(Path(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else main()

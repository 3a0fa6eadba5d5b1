"""What Prefect and MLflow add: to a cached grid of 1,000 cells, and to a small cached run."""

import json
import sys
from pathlib import Path

from measuring import HERE, alternate, eacp, run, scratch, show

SHIFTS, ROWS = 25, 500
METHODS = ["splitcp", "naive", "aps", "raps", "ecp1", "ecp2", "qtc", "mass", "auto", "oracle"]
ALPHAS = [0.02, 0.05, 0.1, 0.2]
CELLS = SHIFTS * len(METHODS) * len(ALPHAS)


def arithmetic_alone(file: str) -> None:
    """The library calls behind the flow's tasks."""
    from eacp.data.selection import choose_rows
    from eacp.experiment.cells import evaluate_pass
    from eacp.experiment.studies import Request
    from eacp.inference.caching import cache_pass
    from eacp.inference.plan import Pass
    from eacp.inference.references import DataRef, ModelRef
    from eacp.models.hardware import choose_hardware, keep_freed_memory
    from eacp.predict.calibrations import CalibrationPasses
    from flows.experiment import Experiment

    keep_freed_memory()
    experiment, hardware = Experiment(**json.loads(Path(file).read_text())), choose_hardware()
    model = ModelRef.fetch("net", experiment.models[0])
    listings = (source.read(experiment.tables) for source in experiment.sources)
    data = (DataRef.of(choose_rows(each, None, 0, skip_unreadable=False, mask_classes=True)) for each in listings)
    calibration, *tests = (cache_pass(Pass(model, each, hardware.precision), hardware) for each in data)
    request = Request(METHODS, ALPHAS, experiment.rule_settings())
    results = [each for test in tests for each in evaluate_pass(test, CalibrationPasses(calibration), request).results]
    if len(results) != CELLS or any(result.error for result in results) or any(test.rows_computed for test in tests):
        sys.exit("The grid was not cached, or not whole.")


def main() -> None:
    print(__doc__)
    with scratch() as folder:
        run(HERE / "tiny.py", folder, *[ROWS] * (SHIFTS + 1))
        grid = {"models": [f"demo:narrow@{folder}/net.safetensors"], "calibration": f"{folder}/0", "allow_chance": True}
        grid |= {"shifts": [f"{folder}/{n + 1}" for n in range(SHIFTS)], "methods": METHODS, "alphas": ALPHAS}
        (file := folder / "grid.yaml").write_text(json.dumps(grid))
        small = [
            "run",
            file,
            f"--shift={folder}/1",
            "--method=splitcp",
            "--method=ecp2",
            "--method=eacp2",
            "--alpha=0.1",
        ]
        eacp("run", file, "--method=splitcp", "--alpha=0.1")
        eacp(*small)
        imports = "from tasks.environment import configure; configure(); import prefect, mlflow"
        costs = alternate(
            {
                "the grid's arithmetic": lambda: run(__file__, file),
                "eacp run, the grid": lambda: eacp("run", file),
                "import prefect, mlflow": lambda: run("-c", imports),
                "eacp run, 3 cells": lambda: eacp(*small),
            }
        )
    show(["", "seconds"], *([name, f"{cost.seconds:.1f}"] for name, cost in costs.items()))
    alone, whole, importing, little = (cost.seconds for cost in costs.values())
    print(f"{1000 * (whole - alone) / CELLS:.1f} ms added a cell, start-up and report included. Goal: under 30.")
    print(f"The small run takes {little / importing:.2f} times the imports. Goal: 3 or less.")


if __name__ == "__main__":
    arithmetic_alone(sys.argv[1]) if sys.argv[1:] else main()

"""What Prefect and MLflow add: to a cached grid of 1,000 cells, to small runs, and to a monitor with nothing new."""

import json
import random
import sys
from functools import partial
from pathlib import Path

from measuring import HERE, alternate, eacp, run, scratch, show

SHIFTS, ROWS = 25, 500
METHODS = ["splitcp", "naive", "aps", "raps", "ecp1", "ecp2", "qtc", "mass", "auto", "oracle"]
ALPHAS = [0.02, 0.05, 0.1, 0.2]
CELLS = SHIFTS * len(METHODS) * len(ALPHAS)


def arithmetic_alone(file: str) -> None:
    """The library calls behind the flow's tasks."""
    from eacp.data.selection import choose_rows
    from eacp.experiment.measures.cells import evaluate_pass
    from eacp.experiment.measures.studies import Request
    from eacp.experiment.schema import Experiment
    from eacp.inference.cached.filling import cache_pass
    from eacp.inference.cached.passes import Pass
    from eacp.inference.cached.references import DataRef, ModelRef
    from eacp.models.hardware import choose_hardware, keep_freed_memory
    from eacp.predict.calibration_refs import CalibrationPasses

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


def write_table(file: Path, rows: int, seed: int) -> Path:
    """Logits of three classes, with labels that tend to have the largest."""
    rng, lines = random.Random(seed), ["id,logits_0,logits_1,logits_2,label"]
    for row in range(rows):
        label = rng.randrange(3)
        logits = (f"{rng.gauss(2 * (each == label)):.4f}" for each in range(3))
        lines.append(f"{seed}-{row},{','.join(logits)},{label}")
    file.parent.mkdir(exist_ok=True)
    file.write_text("\n".join(lines) + "\n")
    return file


def cached_images(folder: Path) -> tuple[Path, list[object]]:
    """The grid's file, and the arguments of a run of three cells."""
    run(HERE / "tiny.py", folder, *[ROWS] * (SHIFTS + 1))
    grid = {"models": [f"demo:narrow@{folder}/net.safetensors"], "calibration": f"{folder}/0", "allow_chance": True}
    grid |= {"shifts": [f"{folder}/{n + 1}" for n in range(SHIFTS)], "methods": METHODS, "alphas": ALPHAS}
    (file := folder / "grid.yaml").write_text(json.dumps(grid))
    small = ["run", file, f"--shift={folder}/1", "--alpha=0.1", "--method=splitcp", "--method=ecp2", "--method=eacp2"]
    eacp("run", file, "--method=splitcp", "--alpha=0.1")
    eacp(*small)
    return file, small


def main() -> None:
    print(__doc__)
    with scratch() as folder:
        grid, small = cached_images(folder)
        calibration = f"--calibration={write_table(folder / 'clean.csv', 300, seed=0)}"
        new = write_table(folder / "inbox" / "new.csv", 200, seed=1)
        monitor = partial(eacp, "monitor", new.parent, calibration)
        first_step = monitor()
        imports = "from tasks.environment import configure; configure(); import prefect, mlflow"
        costs = alternate(
            {
                "the grid's arithmetic": partial(run, __file__, grid),
                "eacp run, the grid": partial(eacp, "run", grid),
                "import prefect, mlflow": partial(run, "-c", imports),
                "eacp run, 3 cells": partial(eacp, *small),
                "eacp predict, two tables": partial(eacp, "predict", new, calibration, f"--out={folder}/sets.csv"),
                "eacp run, two tables": partial(eacp, "run", calibration, f"--shift={new}"),
                "eacp monitor, nothing new, after other runs have changed MLflow's database": monitor,
                "eacp monitor, nothing new": monitor,
            }
        )
    show(["", "seconds", "of CPU"], *([name, f"{each.seconds:.1f}", f"{each.cpu:.1f}"] for name, each in costs.items()))
    alone, whole, importing, little, predicting, running, *_ = (cost.seconds for cost in costs.values())
    idle = costs["eacp monitor, nothing new"].cpu
    print(f"{1000 * (whole - alone) / CELLS:.1f} ms added a cell, start-up and report included.")
    print(f"The run of 3 cells takes {little / importing:.2f} times the imports.")
    print(f"On two tables, eacp run takes {running / predicting:.2f} times eacp predict.")
    print(f"With nothing new, a monitor takes {idle / first_step.cpu:.2f} of its first step's CPU.")


if __name__ == "__main__":
    arithmetic_alone(sys.argv[1]) if sys.argv[1:] else main()

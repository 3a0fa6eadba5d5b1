"""The demo's experiment, and the story that its results tell."""

from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

from eacp.experiment.measures.budgets import USUAL_BUDGET
from eacp.experiment.results import Result
from eacp.experiment.schema import Experiment
from eacp.report.marks import falls_short

MODELS = ["narrow", "wide"]
NO_SHIFT = "clean"
SHIFTS = [NO_SHIFT, "other-writers", "gaussian_noise/5", "gaussian_blur/2", "contrast/3"]
METHODS = {
    "splitcp": "plain conformal prediction",
    "ecp2": "the paper's entropy scaling",
    "eacp2": "the same, and the network adapts",
    "auto": "our rule, with no adapting",
    "certified": f"calibrated on those {USUAL_BUDGET} labels",
}


def demo_experiment(folder: Path) -> Experiment:
    locations = {f"{name}-net": f"demo:{name}@{folder / name}.safetensors" for name in MODELS}
    return Experiment(
        name="eacp demo",
        models=list(locations),
        calibration="calibration",
        shifts=SHIFTS,
        methods=[*METHODS, "oracle"],
        draws=20,
        precision="fp32",
        locations=locations | {name: str(folder / name) for name in ["calibration", *SHIFTS]},
    )


def tell_story(results: list[Result]) -> Iterator[tuple[str, str]]:
    """Lines that fit a screen of 80 by 24, each with its style."""

    def row(method: str, *, shifted: bool = True) -> tuple[str, str]:
        chosen = [each for each in results if each.cell.method == method and (each.cell.shift != NO_SHIFT) == shifted]
        coverages, sizes = ([each.metrics[name] for each in chosen] for name in ("coverage", "mean_size"))
        figures = f"{fmean(coverages):8.0%}{min(coverages):8.0%}{fmean(sizes):10.1f}"
        return f"  {method:<11}{METHODS[method]:<39}{figures}", "red" if falls_short(*chosen) else ""

    yield "Two small networks read handwritten numbers from 0 to 99. For each, they give a", ""
    yield "set of numbers. The promise: 90% of the sets hold the true one (coverage).", ""
    yield f"\n{'coverage':>60}{'lowest':>8}{'set size':>10}", "dim"
    yield "On clean digits, the promise holds.", "bold"
    yield row("splitcp", shifted=False)
    yield "With other writers, noise, blur or low contrast, it breaks.", "bold"
    yield row("splitcp")
    yield "Larger sets repair much of that, with no labels and no guarantee.", "bold"
    yield from map(row, ("ecp2", "eacp2", "auto"))
    yield f"With {USUAL_BUDGET} labels of each shift, 90% is guaranteed again, on average.", "bold"
    yield row("certified")
    yield "\nMeans over both networks and the shifts. 'lowest' is the worst of those cases.", "dim"

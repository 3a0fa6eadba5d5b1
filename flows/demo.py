"""The demo's experiment, and what its table shows."""

from pathlib import Path
from statistics import fmean

from eacp.experiment.budgets import USUAL_BUDGET
from eacp.experiment.results import Result
from flows.experiment import Experiment

MODELS = ["narrow", "wide"]
NO_SHIFT = "clean"
SHIFTS = [NO_SHIFT, "other-writers", "gaussian_noise/5", "gaussian_blur/2", "contrast/3"]


def demo_experiment(folder: Path) -> Experiment:
    locations = {f"{name}-net": f"demo:{name}@{folder / name}.safetensors" for name in MODELS}
    return Experiment(
        name="eacp demo",
        models=list(locations),
        calibration="calibration",
        shifts=SHIFTS,
        methods=["splitcp", "ecp2", "eacp2", "auto", "certified", "oracle"],
        draws=20,
        precision="fp32",
        locations=locations | {name: str(folder / name) for name in ["calibration", *SHIFTS]},
    )


def describe_findings(results: list[Result]) -> str:
    def mean(metric: str, method: str, *, shifted: bool = True) -> float:
        chosen = (r for r in results if r.cell.method == method and (r.cell.shift != NO_SHIFT) == shifted)
        return fmean(result.metrics[metric] for result in chosen)

    return (
        f"Plain conformal prediction (splitcp) promises 90% coverage: it gave "
        f"{mean('coverage', 'splitcp', shifted=False):.0%} on clean digits, and on average "
        f"{mean('coverage', 'splitcp'):.0%} on the shifted ones. "
        f"With no test labels, entropy scaling (ecp2) gave {mean('coverage', 'ecp2'):.0%} there, with "
        f"{mean('mean_size', 'ecp2'):.1f} of the 100 classes in a set, and adapting the network too (eacp2) gave "
        f"{mean('coverage', 'eacp2'):.0%}, with {mean('mean_size', 'eacp2'):.1f}. "
        f"Our own rule (auto), which does not adapt, gave {mean('coverage', 'auto'):.0%}, "
        f"with {mean('mean_size', 'auto'):.1f}. "
        f"With {USUAL_BUDGET} labels of each shift, certified guarantees 90% on average: it gave "
        f"{mean('coverage', 'certified'):.0%}, with {mean('mean_size', 'certified'):.1f}."
    )

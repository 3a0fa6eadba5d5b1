import base64
import io
from dataclasses import replace

import pytest
from PIL import Image
from scipy.stats import binomtest

from eacp.experiment.results import Cell, Example, ExampleSet, Findings, Result

AUTHORS = {
    "weights": "torchvision:resnet50.IMAGENET1K_V1",
    "calibration": "imagenet#calibration",
    "n_calibration": 25_000,
    "protocol": "authors",
    "beta": 0.9,
    "floor": False,
    "quantile_over": "batch",
    "batch_size": 64,
    "order": "shuffled",
    "test_classes": 200,
    "online_score": "probability",
    "adapter": "none",
}


@pytest.fixture(scope="session")
def result():
    """Makes a result whose interval reaches 0.02 to each side of its coverage."""

    def make(method="splitcp", coverage=0.8, size=3.0, *, model="net", shift="night", alpha=0.1, more=None, **traits):
        metrics = {"coverage": coverage, "coverage_low": coverage - 0.02, "coverage_high": coverage + 0.02}
        metrics |= {"mean_size": size, "accuracy": 0.5} | (more or {})
        traits = {"sees_labels": method in ("oracle", "dtaci"), "metrics": metrics} | traits
        return Result(Cell(model, shift, method, alpha), **traits)

    return make


@pytest.fixture(scope="session")
def counted():
    """Makes a result from its hits, with SciPy's Wilson interval."""

    def make(method, hits, n, size=3.0, *, model="net", shift="night", alpha=0.1, budget=0, **traits):
        low, high = binomtest(hits, n).proportion_ci(method="wilson")
        metrics = {"n": n, "coverage": hits / n, "coverage_low": low, "coverage_high": high, "mean_size": size}
        return Result(
            Cell(model, shift, method, alpha, budget), sees_labels=method == "oracle", metrics=metrics, **traits
        )

    return make


@pytest.fixture(scope="session")
def stream(result):
    def make(method="ecp2", **series):
        usual = {"images": [128, 192, 256], "severity": [1, 3, 5], "coverage": [0.9, 0.8, 0.7], "mean_size": [2, 4, 9]}
        traits = {"shift": "photos: sudden, mixed", "corruption": "mixed", "series": usual | series}
        return result(method, 0.8, 5.0, more={"lce": 0.2, "lss": 9.0}, **traits)

    return make


@pytest.fixture(scope="session")
def like_the_paper(result):
    """Table 1 gives coverage 0.72 and size 23.3 for this cell, and Table 4 gives coverage 0.73."""
    settings = AUTHORS | {"rule": "ecp2"}
    return result("ecp2", 0.7, 20.0, model="resnet50", shift="imagenet-r", more={"n": 30_000}, settings=settings)


@pytest.fixture(scope="session")
def studies():
    place = {"model": "net", "shift": "night"}
    betas = [(0.8, 0.8, 0.78), (0.9, 0.8, 0.83), (0.9, 0.9, 0.91)]
    return {
        "beta": [
            place | {"power": 2, "target": t, "beta": b, "matched": b == t, "coverage": c, "mean_size": 4.0}
            for t, b, c in betas
        ],
        "scaling": [
            place | {"alpha": a, "entropy_quantile": u, "ratio": r, "fitted": a >= 0.1, "slope": 2.0, "intercept": 0.0}
            for a, u, r in [(0.01, 5.0, 7.0), (0.1, 3.0, 9.0), (0.2, 2.0, 4.0)]
        ],
        "uncertainty": [
            {"model": "net", "shift": f"fog/{severity}", "corruption": "fog", "severity": severity}
            | {"true_score": score, "entropy": float(severity), "variance": score / 100, "one_minus_max": 0.5}
            for severity, score in [(1, 0.6), (2, 0.4), (3, 0.2)]
        ],
        "temperature": [
            place
            | {"method": method, "sees_labels": method == "oracle", "alpha": 0.1, "temperature": temperature}
            | {"ece": ece, "coverage": coverage, "mean_size": 4.0}
            for method in ("ecp2", "oracle")
            for temperature, ece, coverage in [(2.0, 0.2, 0.95), (1.0, 0.05, 0.88)]
        ],
    }


@pytest.fixture(scope="session")
def awkward_names():
    return ["<b>x", "=1+1", "a_b%|", "$x$", "_x", "[red]$\\oops$"]


@pytest.fixture(scope="session")
def everything(result, stream, studies):
    """A run with something for every section, and names that are markup in one format or another."""
    results = [
        result(method, model=model, shift=f"$\\oops$/fog/{severity}", corruption="fog", severity=severity)
        for model in ("<b>x", "=1+1")
        for severity in (1, 2)
        for method in ("_x", "ecp2", "oracle")
    ]
    results[0] = replace(results[0], metrics={}, error='"><b>it broke')
    results[1] = replace(results[1], settings={"protocol": "<b>x"})
    jpeg = io.BytesIO()
    Image.new("RGB", (16, 16), "teal").save(jpeg, "JPEG")
    sets = {"ecp2": ExampleSet(7, ["<b>cat", "dog"], True), "oracle": ExampleSet(0, [], False)}
    example = Example("<b>x", "night", 0.1, base64.b64encode(jpeg.getvalue()).decode(), "<b>cat", sets)
    return Findings("<b>x", [*results, stream(), stream("dtaci")], studies, [example], {"<b>x": 25_000_000})

import re
from dataclasses import replace

import pytest

from eacp.experiment.results import Cell, Result
from eacp.models.names import PAPER_MODELS
from eacp.predict.method import parse_method
from eacp.report.published import FIGURES, Published, published_for, read_rows

TENT = {"tta_predict": "after_step", "tta_blend": 1, "tta_learning_rate": 0.00025, "tta_momentum": 0.9}
ADAPTATION = {
    "none": {},
    "tent": TENT,
    "eta": TENT | {"tta_entropy_margin": 2.7631021116, "tta_similarity_margin": 0.05},
}
SETTINGS = {
    "weights": PAPER_MODELS["resnet50"],
    "calibration": "imagenet#calibration",
    "n_calibration": 24_911,
    "protocol": "authors",
    "beta": 0.9,
    "floor": False,
    "quantile_over": "batch",
    "batch_size": 64,
    "order": "shuffled",
    "test_classes": 1000,
    "online_score": "probability",
}


def wilds(name, split, n_calibration, batch_size, test_classes):
    return {
        "weights": f"wilds:{name}.seed0",
        "calibration": f"{name}/{split}#calibration",
        "n_calibration": n_calibration,
        "batch_size": batch_size,
        "test_classes": test_classes,
    }


DATA = {
    "imagenet": (25_089, {}),
    "imagenet-c": (50_000, {}),
    "imagenet-v2": (10_000, {}),
    "imagenet-r": (30_000, {"test_classes": 200}),
    "imagenet-a": (7_500, {"test_classes": 200}),
    "iwildcam": (42_791, wilds("iwildcam", "id_val", 3_640, 42, 182)),
    "rxrx1": (34_432, wilds("rxrx1", "id_test", 20_400, 128, 1139)),
    "fmow": (22_108, wilds("fmow", "id_val", 5_700, 128, 62)),
}


def result(shift="imagenet-v2", method="eacp2", n=None, alpha=0.1, **changes):
    parsed = parse_method(method)
    count, settings = DATA.get(re.split("[/#@]", shift.lower())[0], (10_000, {}))
    names = {"adapter": parsed.adapter, "rule": parsed.rule.name}
    settings = SETTINGS | ADAPTATION[parsed.adapter] | names | settings | changes
    return Result(Cell("model", shift, method, alpha), metrics={"n": n or count}, settings=settings)


def stream(schedule="gradual", method="eacp2", n=49_920, **changes):
    settings = {"schedule": schedule, "stream_data": "imagenet-c", "corruption": "mixed"}
    settings |= {"quantile_over": "online", "order": "given"} | changes
    return replace(result(schedule, method, n, **settings), series={"coverage": [0.9]})


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (result(), Published(1, 0.91, 8.7)),
        (result("ImageNet-R", "ETA+ecp1", calibration="ImageNet-val#calibration"), Published(1, 0.71, 6.8)),
        (result("rxrx1", "ecp2"), Published(1, 0.90, 137)),
        (result("fmow/test", "naive"), Published(1, 0.83, 5.8)),
        (result("imagenet-c/motion_blur/4", "splitcp"), Published(2, 0.37)),
        (result("imagenet-c/brightness/5#test", "eta", n=25_089), Published(2, 0.84)),
        (stream(), Published(3, 0.88, 22.4, 0.20, 47.8)),
        (stream("sudden", "dtaci", stream_data="imagenet-c#test"), Published(3, 0.90, 142, 0.09, 450)),
        (result("imagenet-a", "tent+ecp2"), Published(4, 0.40, 24)),
        (result("imagenet-r", "splitcp", weights=PAPER_MODELS["vit-b"]), Published(5, 0.58, 0.9)),
        (result("imagenet-a", "ecp2", weights=PAPER_MODELS["resnet152"]), Published(5, 0.43, 11.8)),
        (result("imagenet#test", "ecp1"), Published(8, 0.92, 2.8)),
        (result("imagenet-c/contrast/5"), Published(2, 0.87, 25, note="The mean size is from Table 7.")),
        (result("imagenet-a"), Published(1, 0.30, 10.1, note="Table 5 gives mean size 19.1 instead.")),
        (result("imagenet-r", "ecp2"), Published(1, 0.72, 23.3, note="Table 4 gives coverage 0.73 instead.")),
    ],
)
def test_figures_of_the_paper(found, expected):
    assert published_for(found) == expected


def test_iwildcam_carries_the_doubt_about_its_split():
    published = published_for(result("iwildcam"))
    assert (published.coverage, published.mean_size) == (0.89, 5.6)
    assert "code loads val" in published.note


@pytest.mark.parametrize(
    "change",
    [
        {"weights": "own"},
        {"weights": "torchvision:resnet50.IMAGENET1K_V2"},
        {"calibration": "imagenet"},
        {"calibration": "imagenet#test"},
        {"calibration": "imagenet#calibration@fog:1"},
        {"calibration": "clean.npz"},
        {"n_calibration": 24_000},
        {"n": 9_999},
        {"alpha": 0.05},
        {"protocol": "default"},
        {"beta": 0.8},
        {"floor": True},
        {"quantile_over": "test_set"},
        {"batch_size": 32},
        {"test_classes": 200},
        {"online_score": "nonconformity"},
        {"temperature": 0.9},
        {"tta_predict": "before_step"},
        {"tta_learning_rate": 0.001},
        {"tta_blend": 0.25},
        {"tta_similarity_margin": 0.11},
        {"rule": "ecp3"},
        {"rule": "rc", "method": "splitcp"},
        {"rule": "wcp", "method": "splitcp"},
        {"method": "oracle"},
    ],
    ids=str,
)
@pytest.mark.parametrize("make", [result, stream])
def test_nothing_for_another_model_or_protocol(make, change):
    assert published_for(make(**change)) is None


@pytest.mark.parametrize(
    "found",
    [
        result(order="given"),
        result("imagenet-v2#test", n=5_000),
        result("imagenet-v2#unlabelled"),
        result("imagenet-v2@contrast:1"),
        result("imagenet-v2-top"),
        result("photos/imagenet-v2"),
        result("imagenet", n=50_000),
        result("imagenet#calibration"),
        result("imagenet#test", n=24_000),
        result("imagenet-c/contrast/1#test"),
        result("imagenet-c/fog/1"),
        result("imagenet-c/contrast"),
        result("iwildcam/val", n=14_961),
        result("iwildcam", weights="wilds:iwildcam.seed1"),
        result("rxrx1", batch_size=64),
        replace(result("imagenet-c/contrast/1"), on_the_fly=True),
        replace(result(), metrics={}, error="failed"),
        replace(result(), settings={}),
        stream("1,3,5"),
        stream(corruption="contrast"),
        stream(stream_data="photos"),
        stream(quantile_over="batch"),
        stream(order="shuffled"),
        replace(stream(), on_the_fly=True),
    ],
)
def test_nothing_for_other_data(found):
    assert published_for(found) is None


def test_every_row_can_be_shown():
    for row in read_rows():
        data, method = row["data"], f"{row['adapter']}+{row['rule']}"
        make = stream if data.startswith("stream/") else result
        name = "imagenet#test" if data == "imagenet" else data.removeprefix("stream/")
        published = published_for(make(name, method, weights=row["weights"]))
        assert published.table == int(row["table"]) or f"Table {row['table']}" in published.note, row


def test_every_number_stands_in_its_table(shared):
    paper = (shared / "reference" / "paper.tex").read_text(encoding="utf-8")
    tables = re.findall(r"\\begin\{table\*?\}(.*?)\\end\{table\*?\}", paper, re.DOTALL)
    numbers = [set(re.findall(r"\d+(?:\.\d+)?", re.sub(r"\\cellcolor\{.*?\}", "", table))) for table in tables]
    figures = [(int(row["table"]), row[name]) for row in read_rows() for name in FIGURES if row[name]]
    assert (len(tables), len(figures)) == (10, 408)
    assert [(table, figure) for table, figure in figures if figure not in numbers[table - 1]] == []

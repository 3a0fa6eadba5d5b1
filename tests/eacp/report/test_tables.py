from dataclasses import replace

import pytest

from eacp.experiment.results import Findings
from eacp.report.grouping import source_of
from eacp.report.page import sections_of


def tables(results, studies=None):
    sections = sections_of(Findings("run", results, studies or {}))
    return {table.name: table for section in sections for table in section.tables}


@pytest.mark.parametrize(
    ("shift", "source"),
    [
        ("imagenet-c/fog/3", "imagenet-c"),
        ("ImageNet-C/Fog/3#test", "ImageNet-C#test"),
        ("data/3/fog/3/", "data/3"),
        ("fog/3", "corrupted images"),
        ("me@home/photos#test@fog:3", "me@home/photos#test"),
        ("imagenet-c/snow/3@fog:3", "imagenet-c/snow/3"),
    ],
)
def test_a_corrupted_shift_is_traced_to_its_data(result, shift, source):
    assert source_of(result(shift=shift, corruption="fog", severity=3, on_the_fly="@" in shift)) == source


def test_the_summary_keeps_estimates_and_failures_out_of_its_means(result):
    results = [
        result("ecp2", 0.96, 2.0, shift="a"),
        result("ecp2", 0.86, 4.0, shift="b"),
        result("ecp2", shift="c", metrics={}, error="it broke"),
        result("ecp2", shift="d", metrics={"mean_size": 9.0, "estimated_coverage": 0.5}),
    ]
    assert tables(results)["summary"].body() == [
        ["0.90", "ecp2", "2, some failed [1]", "1", "0.910!", "0.860!", "3.00"],
        ["", "ecp2", "1", "", "~0.500", "~0.500", "9.00"],
    ]


def test_error_bars_and_a_rule_s_own_figures(result):
    results = [
        result("wcp", more={"effective_sample_size": 312.4, "coverage_sd": 0.01, "mean_size_sd": 0.25}),
        result("rc", 0.9, more={"radius": 0.125}),
    ]
    assert [row[1:] for row in tables(results)["shifts"].body()] == [
        ["coverage", "0.800 ± 0.010!", "0.900"],
        ["set size", "3.00 ± 0.25", "3.00"],
        ["accuracy", "0.500", "0.500"],
        ["effective sample size", "312", ""],
        ["radius", "", "0.125"],
    ]


def test_set_size_is_set_against_the_oracle_of_the_same_case(result):
    results = [result(size=3.0), result("oracle", 0.9, 12.0), result(shift="day"), result(alpha=0.2)]
    body = tables(results)["oracle"].body()
    assert (len(body), body[0]) == (3, ["night", "size / oracle's", "0.25", "1.00"])
    assert "oracle" not in tables(results[:1])


def test_the_paper_s_figures_are_named_and_their_notes_name_their_cell(like_the_paper, result):
    other = result(model="resnet50", shift="imagenet-r")
    table = tables([like_the_paper, other])["shifts"]
    assert [row[1:] for row in table.body()[:4]] == [
        ["coverage", "0.700!", "0.800!"],
        ["paper's coverage, Table 1", "0.72", ""],
        ["set size", "20.00", "3.00"],
        ["paper's set size, Table 1", "23.3", ""],
    ]
    assert table.notes()[-2:] == [
        "paper's: published in the paper, in the table named; not a result of this run",
        "ecp2 on imagenet-r (resnet50): Table 4 gives coverage 0.73 instead.",
    ]


def test_another_protocol_shows_none_of_the_paper_s_figures(like_the_paper):
    table = tables([replace(like_the_paper, settings=like_the_paper.settings | {"floor": True})])["shifts"]
    assert "paper" not in str([table.body(), table.notes()])


def test_every_table_marks_the_methods_that_saw_labels(everything):
    marked = set()
    for name, table in tables(everything.results, everything.studies).items():
        texts = {*map(table.text, table.header), *(text for row in table.body() for text in row)}
        assert not texts & {"oracle", "dtaci"}
        if texts & {"oracle*", "dtaci*"} and "* sees the test labels" in table.notes():
            marked.add(name)
    assert marked == {"summary", "shifts", "streams", "oracle", "temperature"}


def test_a_scaling_study_without_a_fit_says_so(studies):
    rows = [row | {"fitted": False, "slope": None, "intercept": None} for row in studies["scaling"]]
    assert tables([], {"scaling": rows})["scaling"].body() == [["net", "night", "no fit", "", "0"]]


def test_6_models_95_shifts_and_10_methods_open_as_means_and_lose_no_result(result):
    results = [
        result(f"m{method}", 1 - level / 10, model=f"net{model}", shift=f"imagenet-c/c{kind}/{level}", **traits)
        for model in range(6)
        for kind in range(19)
        for level in range(1, 6)
        for traits in [{"corruption": f"c{kind}", "severity": level}]
        for method in range(10)
    ]
    found = tables(results)
    assert {name: len(table.rows) for name, table in found.items() if not table.folded} == {
        "summary": 10,
        "corruptions-mean": 12,
    }
    assert found["corruptions-mean"].body()[0] == ["net0", "imagenet-c", "coverage", *["0.700!"] * 10]
    assert found["corruptions-by-severity"].body()[2][1:4] == ["imagenet-c, severity 2", "coverage", "0.800!"]
    assert [len(found[f"corruptions net{model}"].rows) for model in range(6)] == [95 * 3] * 6

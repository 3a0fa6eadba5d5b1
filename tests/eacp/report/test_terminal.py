import io
from dataclasses import replace

from rich.console import Console

from eacp.experiment.results import Findings
from eacp.report.terminal import terminal_studies, terminal_tables


def printed(parts):
    console = Console(file=io.StringIO(), width=80)
    for part in parts:
        console.print(part)
    return console.file.getvalue()


def lines(parts):
    return [" ".join(line.split()) for line in printed(parts).splitlines()]


def test_an_ordinary_run(result):
    results = [result(shift="gaussian_noise/5"), result("oracle", 0.901, 21.69, shift="gaussian_noise/5")]
    assert printed(terminal_tables(results, 80)).splitlines() == [
        "",
        "net",
        "shift             method   target  coverage  95% interval  set size  accuracy",
        "─" * 77,
        "gaussian_noise/5  splitcp    0.90    0.800!   0.780-0.820      3.00     0.500",
        "                  oracle*    0.90     0.901   0.881-0.921     21.69     0.500",
        "",
        "! below the target, by more than the interval",
        "* sees the test labels",
    ]


def test_failures_and_estimates_are_marked(result):
    results = [
        result(metrics={}, error="it broke"),
        result("ecp2", alpha=0.005, metrics={"mean_size": 2.0, "estimated_coverage": 0.7}),
        result("oracle", metrics={"n": 9}),
    ]
    assert lines(terminal_tables(results, 80))[4:7] == [
        "night splitcp 0.90 failed",
        "ecp2 0.995 ~0.70 2.00",
        "oracle* 0.90 needs labels",
    ]


def test_names_stay_text(result, studies, awkward_names):
    for name in awkward_names:
        shown = lines(terminal_tables([result(name, model=name, shift=name)], 100))
        assert (shown[1], shown[4].split()[:2]) == (name, [name, name])
        rows = [row | {"model": name, "shift": name} for row in studies["scaling"]]
        shown = lines(terminal_studies(Findings("run", [], {"scaling": rows}), 80))
        assert (shown[1].endswith(f"({name})"), shown[4]) == (True, f"{name} 2.00 0.00 2")


def test_error_bars_fit_in_80_columns(result):
    found = result("tent+ecp2", size=123.0, shift="gaussian_noise/5", more={"coverage_sd": 0.01, "mean_size_sd": 11.0})
    assert "gaussian_noise/5 tent+ecp2 0.90 0.800±0.010! 123.00±11.00 0.500" in lines(terminal_tables([found], 80))


def test_a_stream_has_its_worst_windows_and_keeps_a_failed_method(stream):
    failed = replace(stream("eta"), metrics={}, series={}, error="it broke")
    shown = lines(terminal_tables([stream("dtaci"), failed], 80))
    assert shown[1:3] == ["net on photos: sudden, mixed", "method target coverage set size LCE LSS accuracy"]
    assert shown[4:6] == ["dtaci* 0.90 0.800! 5.00 0.200 9.00 0.500", "eta 0.90 failed"]


def test_the_paper_s_figures_have_a_line_of_their_own(like_the_paper):
    shown = lines(terminal_tables([like_the_paper], 80))
    assert shown[4:6] == ["imagenet-r ecp2 0.90 0.700! 0.680-0.720 20.00 0.500", "paper T1 0.72 23.3"]
    assert "paper Tn: published in the paper's Table n; not a result of this run" in shown


def test_the_gist_of_each_study(studies):
    assert {
        "With β = 1 − α and power 2, coverage − target is -0.020 to +0.010.",
        "night 2.00 0.00 2",
        "net 3 -1.00 1.00",
        "Coverage at each temperature T (net, night, target 0.90)",
        "oracle* 0.880 0.950",
        "* sees the test labels",
    } <= set(lines(terminal_studies(Findings("run", [], studies), 80)))
    assert printed(terminal_studies(Findings("run", []), 80)) == ""

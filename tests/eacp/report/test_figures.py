import io
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text

from eacp.experiment.results import Findings
from eacp.report.figures import canvas
from eacp.report.figures.tradeoff import tradeoff_charts
from eacp.report.page import sections_of


def charts(results, studies=None, parameters=None):
    sections = sections_of(Findings("run", results, studies or {}, parameters=parameters or {}))
    return {chart.name: chart for section in sections for chart in section.charts}


def draw(chart):
    with matplotlib.rc_context(canvas.STYLE):
        return chart.draw()


def coverage_against_size(results):
    return next(map(draw, tradeoff_charts(results)), None)


def points(panel):
    return [line.get_xydata().round(6).tolist() for line in panel.lines]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_coverage_against_size_has_the_target_and_only_what_was_measured(result):
    unmeasured = [result("ecp2", metrics={}, error="no"), result("eta", metrics={"estimated_coverage": 0.7})]
    figure = coverage_against_size([result(), result("oracle", 0.91, 8.0), *unmeasured])
    assert points(figure.axes[0]) == [[[3, 0.8]], [[8, 0.91]], [[0, 0.9], [1, 0.9]]]
    assert legend(figure) == ["splitcp", "oracle (sees labels)", "target"]
    assert figure.axes[0].get_ylim()[0] < 0.8 < 0.91 < figure.axes[0].get_ylim()[1]
    assert coverage_against_size(unmeasured) is None


def test_the_target_is_in_view_when_every_method_is_far_below(result):
    assert coverage_against_size([result(coverage=0.1, size=0.0)]).axes[0].get_ylim()[1] > 0.9


def test_error_bars_span_a_deviation_to_each_side(result):
    panel = coverage_against_size([result(more={"coverage_sd": 0.05, "mean_size_sd": 1.0})]).axes[0]
    bars = [each.get_segments()[0].round(6).tolist() for each in panel.collections]
    assert bars == [[[2, 0.8], [4, 0.8]], [[3, 0.75], [3, 0.85]]]


def test_names_stay_text(result, awkward_names):
    figure = coverage_against_size([result(name, model="$\\oops$", shift="$x$") for name in awkward_names])
    figure.savefig(io.BytesIO())
    assert legend(figure) == [*awkward_names, "target"]
    assert figure.axes[0].get_title() == "$x$\n$\\oops$, α = 0.1"
    assert not any(text.get_parse_math() for text in figure.findobj(Text) if "$" in text.get_text())


def test_long_names_and_many_methods_stay_on_the_canvas(result):
    name = "a/very/long/path/to/some/of/the/images/taken/at/night/"
    results = [result(f"guard+rule{at}", model=name, shift=name + shift) for at in range(16) for shift in "abc"]
    figure = coverage_against_size(results)
    figure.draw_without_rendering()
    boxes = [each.get_tightbbox() for each in (*figure.legends, *figure.axes)]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(boxes[0].overlaps(box) for box in boxes[1:])


def test_severity_averages_corruptions_but_never_two_data_sets(result):
    coverages = {("fog", 2): 0.6, ("fog", 1): 0.8, ("snow", 1): 0.9, ("snow", 2): 0.8}
    results = [
        result(coverage=coverage, shift=f"imagenet-c/{kind}/{level}", corruption=kind, severity=level)
        for (kind, level), coverage in coverages.items()
    ]
    results.append(result(coverage=0.1, shift="photos@fog:1", corruption="fog", severity=1, on_the_fly=True))
    found = charts(results)
    mean = next(chart for name, chart in found.items() if name.startswith("coverage-against-severity"))
    assert points(draw(mean).axes[0])[0] == [[1, 0.85], [2, 0.7]]
    apart = next(chart for name, chart in found.items() if name.startswith("coverage-by-corruption"))
    assert {panel.get_title(): points(panel)[0] for panel in draw(apart).axes} == {
        "fog": [[1, 0.8], [2, 0.6]],
        "snow": [[1, 0.9], [2, 0.8]],
    }


def test_panels_that_share_a_log_scale_put_a_value_at_the_same_height(result):
    results = [
        result(size=size, model=model, shift=f"c/fog/{level}", corruption="fog", severity=level)
        for model, sizes in (("a", (1, 10)), ("b", (10, 100)))
        for level, size in enumerate(sizes, 1)
    ]
    for panel in draw(charts(results)["size-against-severity"]).axes:
        assert (panel.transData - panel.transAxes).transform((1, 10))[1] == pytest.approx(0.5)


def test_models_are_compared_on_the_shifts_that_all_of_them_ran_on(result):
    results = [result(coverage=0.85, model="big"), result(coverage=0.7, model="small")]
    results.append(result(coverage=0.1, model="small", shift="hard"))
    found = charts(results, parameters={"big": 300_000_000, "small": 20_000_000})
    panel = draw(found["architectures-by-model"]).axes[0]
    assert [label.get_text() for label in panel.get_yticklabels()] == ["small (20M)", "big (300M)"]
    assert points(panel)[0] == [[0.7, 0], [0.85, 1]]
    small, big, _ = (whole := draw(found["architectures"]).axes[0]).lines
    assert points(whole)[:2] == [[[3, 0.7]], [[3, 0.85]]]
    assert big.get_markersize() > small.get_markersize()
    assert "architectures" not in charts(results[1:])


def test_a_stream_is_dashed_for_methods_that_saw_labels(stream):
    coverage, size, severity = draw(charts([stream(), stream("dtaci")])["stream photos: sudden, mixed"]).axes
    assert points(coverage)[0] == [[128, 0.9], [192, 0.8], [256, 0.7]]
    assert points(size)[1] == [[128, 2], [192, 4], [256, 9]]
    assert [line.get_linestyle() for line in coverage.lines] == ["-", "--", ":"]
    assert severity.dataLim.ymax == 5


def test_smoothing_a_long_stream_keeps_the_dips_of_a_quick_schedule(stream):
    severity = np.arange(800) // 5 % 2 * 4 + 1
    series = {"images": np.arange(800) * 64 + 128, "severity": severity, "coverage": 1 - severity / 10}
    long = stream(**{name: values.tolist() for name, values in series.items()}, mean_size=[2.0] * 800)
    line = draw(charts([long])["stream photos: sudden, mixed"]).axes[0].lines[0]
    assert np.round(line.get_ydata(), 6).tolist() == [0.9, 0.5] * 80


def test_a_stream_without_labels_has_no_coverage_panel(stream):
    series = {name: values for name, values in stream().series.items() if name != "coverage"}
    unlabelled = replace(stream(), series=series, metrics={"mean_size": 5.0, "estimated_coverage": 0.8})
    (chart,) = charts([unlabelled]).values()
    assert [panel.get_ylabel() for panel in draw(chart).axes] == ["rolling set size", "severity"]


def test_a_fixed_beta_keeps_the_point_where_it_meets_the_target(studies):
    figure = draw(charts([], studies)["beta power 2 net"])
    assert legend(figure) == ["β = 0.8", "β = 1 − α", "target"]
    assert points(figure.axes[0])[:2] == [[[0.8, 0.78], [0.9, 0.83]], [[0.8, 0.78], [0.9, 0.91]]]


def test_the_scaling_fit_is_a_power_law_over_the_fitted_points(studies):
    (panel,) = draw(charts([], studies)["scaling net"]).axes
    assert points(panel) == [[[5, 7]], [[3, 9], [2, 4]], [[2, 4], [3, 9]]]
    assert (panel.get_xscale(), panel.get_yscale(), panel.get_title()) == ("log", "log", "night\nslope 2.00")


@pytest.mark.parametrize("ratio", [7.0, 0.0])
def test_scaling_is_drawn_without_a_fit(studies, ratio):
    rows = [studies["scaling"][0] | {"slope": None, "intercept": None, "ratio": ratio}]
    figure = draw(charts([], {"scaling": rows})["scaling net"])
    figure.draw_without_rendering()
    assert figure.axes[0].get_title() == "night\nno fit"


def test_temperature_and_uncertainty_plot_their_rows(studies):
    found = charts([], studies)
    coverage, ece = draw(found["temperature alpha 0.1 net"]).axes
    assert (points(coverage)[0], points(ece)[0]) == ([[1, 0.88], [2, 0.95]], [[1, 0.05], [2, 0.2]])
    assert points(draw(found["uncertainty net"]).axes[0]) == [[[1, 0.6]], [[2, 0.4]], [[3, 0.2]]]

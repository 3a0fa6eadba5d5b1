"""A run's report: one HTML file that needs neither the network nor JavaScript."""

import base64

from jinja2 import Environment, PackageLoader, StrictUndefined

from eacp.experiment.results import Findings, shorten
from eacp.report.contents import sections_of
from eacp.report.figures.canvas import Chart
from eacp.report.grouping import by_method, by_model, grouped
from eacp.report.headline import caveats, headline
from eacp.report.marks import Mark, target_text
from eacp.report.palette import style_of
from eacp.report.tables.studies import made_on_the_fly

# The page is made after every run, so its cost must have a bound.
MOST_CHARTS_IN_A_SECTION = 12
MOST_ROWS_IN_A_TABLE = 2000


def render_page(findings: Findings) -> str:
    results = findings.results
    environment = Environment(
        loader=PackageLoader("eacp.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"shorten": shorten, "png": _png, "target": target_text}
    environment.filters["colour"] = lambda method: style_of(method).colour
    counts = {
        "model": len(by_model(results)),
        "shift": len({result.cell.shift for result in results}),
        "method": len(by_method(results)),
    }
    return environment.get_template("page.html").render(
        title=findings.title,
        extent=" · ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items()),
        headline=headline(results),
        caveats=caveats(results),
        sections=sections_of(findings),
        most_charts=MOST_CHARTS_IN_A_SECTION,
        most_rows=MOST_ROWS_IN_A_TABLE,
        examples=grouped(findings.examples, lambda example: (example.model, example.shift, example.alpha)),
        seeing={result.cell.method for result in results if result.sees_labels},
        on_the_fly=made_on_the_fly(findings),
        Mark=Mark,
    )


def _png(chart: Chart) -> str:
    return base64.b64encode(*chart.render("png")).decode()

"""``eacp report``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from eacp.store.places import home
from flows.cli.command import Verbose, output, reporting, say
from flows.sets.overwriting import check_output

if TYPE_CHECKING:
    from eacp.experiment.results import Findings


def report(
    run: Annotated[
        str | None,
        Argument(metavar="[RUN]", help="An MLflow run's id, its start, or a results.json. [default: the latest]"),
    ] = None,
    out: Annotated[Path, Option(metavar="FILE", help="The page to write.")] = Path("report.html"),
    export: Annotated[
        Path | None, Option(metavar="FOLDER", help="Also write tables (CSV, Markdown, LaTeX) and figures (PNG, PDF).")
    ] = None,
    verbose: Verbose = False,
) -> None:
    """Write a run's tables, figures and examples as one HTML file."""
    with reporting(verbose):
        inputs = [Path(run)] if run and Path(run).is_file() else [*home().glob("mlartifacts/*/artifacts/results.json")]
        check_output("--out", out, files=inputs, may_be_stream=True)
        findings = _find(run)
        from eacp.report.export import export_files, write_files
        from eacp.report.page import render_page
        from eacp.report.terminal import print_answers

        files = export_files(findings) if export else {}
        if export and export.is_dir():
            for name in files:
                check_output("--export", export / name, files=inputs)
        out.write_text(render_page(findings), encoding="utf-8")
        say(f"{findings.title}: {out.absolute().as_uri()}")
        if export:
            write_files(files, export)
            say(f"Tables and figures: {export.absolute()}")
        print_answers(findings.results, output)


def _find(run: str | None) -> "Findings":
    from eacp.data.textfiles import read_text, refuse_obstacle
    from eacp.experiment.results import Findings

    if run:
        refuse_obstacle(Path(run))
    if run and Path(run).is_file():
        return Findings.from_json(read_text(Path(run)), run)
    from tasks.environment import configure

    configure()
    from tasks.tracking.summary import read_findings

    return read_findings(run)

"""What the parent run keeps of all cells together: the findings, and the report made from them."""

import re
import tempfile
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Run

from eacp.errors import InputError
from eacp.experiment.results import Findings
from eacp.report.answer import answers_as_markdown
from eacp.report.figures.tradeoff import COVERAGE_AGAINST_SIZE
from eacp.report.page import render_page, sections_of
from eacp.report.tables.table import to_csv
from tasks.tracking.runs import PARENT_TAG, ParentRun
from tasks.tracking.searching import find_runs
from tasks.tracking.store import connect, explaining_failures
from tasks.tracking.ui import NOTE_TAG, file_address, link_back

FINDINGS_FILE, REPORT_FILE, REPORT_TAG = "results.json", "report.html", "eacp.report"


def log_summary(parent: ParentRun, findings: Findings, skipped: dict[str, list[str]]) -> None:
    with explaining_failures():
        client = connect()
        client.log_text(parent.run_id, findings.to_json(), FINDINGS_FILE)
        client.set_tag(parent.run_id, REPORT_TAG, REPORT_FILE)
        client.log_text(parent.run_id, to_csv(findings.results), "results.csv")
        if skipped:
            client.log_dict(parent.run_id, skipped, "skipped_images.json")
    page = render_page(findings, sections := sections_of(findings))
    pictures = [chart.png for section in sections for chart in section.charts if chart.name == COVERAGE_AGAINST_SIZE]
    with explaining_failures(), tempfile.TemporaryDirectory() as folder:
        client.log_text(parent.run_id, page, REPORT_FILE)
        address = file_address(parent.run_id, REPORT_FILE, relative=True)
        links = [f"[The full report]({address})"] * bool(address) + [*link_back(parent.flow_run).values()]
        # The links come first, as MLflow cuts a long tag.
        client.set_tag(parent.run_id, NOTE_TAG, "\n\n".join([*links, answers_as_markdown(findings.results)]))
        for picture in pictures:
            (file := Path(folder, "coverage_against_size.png")).write_bytes(picture)
            client.log_artifact(parent.run_id, str(file))


def read_findings(run_id: str | None) -> Findings:
    """Those of the run whose id starts so, or of the latest. A child stands for its parent."""
    with explaining_failures("read from"), tempfile.TemporaryDirectory() as folder:
        client = connect()
        run = _find_run(client, run_id)
        file = Path(client.download_artifacts(run.info.run_id, FINDINGS_FILE, folder))
        return Findings.from_json(file.read_text(encoding="utf-8"), f"the run {run.info.run_id}")


def read_report(run_id: str) -> bytes:
    with explaining_failures("read from"), tempfile.TemporaryDirectory() as folder:
        return Path(connect().download_artifacts(run_id, REPORT_FILE, folder)).read_bytes()


def _find_run(client: MlflowClient, start: str | None) -> Run:
    if start and not re.fullmatch(r"[0-9a-f]+", start := start.lower()):
        raise InputError(f"'{start}' is no run's id, and no file. A run prints its id at its end; or leave it out.")
    if start and (same := find_runs(client, f"attributes.run_id = '{start}'")):
        start = same[0].data.tags.get(PARENT_TAG, start)
    reported = f"tags.`{REPORT_TAG}` = '{REPORT_FILE}'"
    runs = find_runs(client, reported, most=None if start else 1)
    matches = [run for run in runs if run.info.run_id.startswith(start or "")]
    if not start and not matches:
        raise InputError("No run has finished yet, so there is nothing to report. Try 'eacp demo' or 'eacp run'.")
    if len(matches) != 1:
        raise InputError(
            f"{len(matches)} finished runs have an id that starts with '{start}'. Copy it whole from MLflow."
        )
    return matches[0]

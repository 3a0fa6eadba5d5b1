"""What the parent run keeps of all cells together: the findings, and the report made from them."""

import json
import logging
import os
import re
from dataclasses import replace

from mlflow import MlflowClient
from mlflow.entities import Run

from eacp.errors import InputError
from eacp.experiment.results import Findings
from eacp.report.answer import answers_as_markdown
from eacp.report.figures.tradeoff import COVERAGE_AGAINST_SIZE
from eacp.report.page import render_page, sections_of
from eacp.report.tables.table import to_csv
from tasks.tracking.artifacts import read_file, store_file
from tasks.tracking.location import is_folder, is_local
from tasks.tracking.runs import PARENT_TAG, ParentRun
from tasks.tracking.searching import find_runs
from tasks.tracking.store import connect, explaining_failures
from tasks.tracking.ui import NOTE_TAG, file_address, link_back

logger = logging.getLogger("eacp.tasks")

SHARE_VARIABLE = "EACP_SHARE_EXAMPLES"
FINDINGS_FILE, REPORT_FILE, REPORT_TAG = "results.json", "report.html", "eacp.report"


def log_summary(parent: ParentRun, findings: Findings, skipped: dict[str, list[str]], status: str | None) -> None:
    """A status is for a run that has ended meanwhile."""
    with explaining_failures():
        client = connect()
        run = client.get_run(parent.run_id)
        if findings.examples and not _may_show_examples(run):
            findings = replace(findings, examples=[])
            logger.info("This MLflow is shared, so the report shows no examples. %s=1 sends them.", SHARE_VARIABLE)
        store_file(client, run, FINDINGS_FILE, findings.to_json().encode())
        client.set_tag(parent.run_id, REPORT_TAG, REPORT_FILE)
        store_file(client, run, "results.csv", to_csv(findings.results).encode())
        if skipped:
            store_file(client, run, "skipped_images.json", json.dumps(skipped, indent=2).encode())
    page = render_page(findings, sections := sections_of(findings))
    pictures = [chart.png for section in sections for chart in section.charts if chart.name == COVERAGE_AGAINST_SIZE]
    with explaining_failures():
        store_file(client, run, REPORT_FILE, page.encode())
        address = file_address(parent.run_id, REPORT_FILE, relative=True)
        links = [f"[The full report]({address})"] * bool(address) + [*link_back(parent.flow_run).values()]
        # The links come first, as MLflow cuts a long tag.
        client.set_tag(parent.run_id, NOTE_TAG, "\n\n".join([*links, answers_as_markdown(findings.results)]))
        for picture in pictures:
            store_file(client, run, "coverage_against_size.png", picture)
        if status:
            client.set_terminated(parent.run_id, status)


def _may_show_examples(run: Run) -> bool:
    """They are the user's pictures and texts. A server on loopback may be a tunnel to another machine."""
    is_asked = os.environ.get(SHARE_VARIABLE, "").lower() in ("1", "true")
    return is_asked or (is_local() and is_folder(run.info.artifact_uri))


@explaining_failures("read from")
def read_findings(run_id: str | None) -> Findings:
    """Those of the run whose id starts so, or of the latest. A child stands for its parent."""
    run = _find_run(client := connect(), run_id)
    return Findings.from_json(read_file(client, run, FINDINGS_FILE).decode(), f"the run {run.info.run_id}")


@explaining_failures("read from")
def read_report(run_id: str) -> bytes:
    return read_file(client := connect(), client.get_run(run_id), REPORT_FILE)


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

"""Results on their way to MLflow. Each is a file until MLflow has it, so what one run cannot log, the next does."""

import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from prefect import task
from prefect.cache_policies import NO_CACHE

from eacp.errors import EacpError, explain
from eacp.experiment.results import Findings
from eacp.store.files import remove, write_atomically
from tasks.tracking.audit import deliver_late_audits
from tasks.tracking.location import TrackingError, is_folder, is_local
from tasks.tracking.runs import Described, ParentRun, end_abandoned_runs, log_results
from tasks.tracking.store import connect, explaining_failures, unlogged_folder
from tasks.tracking.summary import log_summary

logger = logging.getLogger("eacp.tasks")

FORMAT_VERSION = 1
SECONDS_BETWEEN_TRIES = 60
SHARE_VARIABLE = "EACP_SHARE_EXAMPLES"


class Outbox:
    def __init__(self, parent: ParentRun, folder: Path) -> None:
        self._parent, self._folder, self._count, self._next_try = parent, folder, 0, 0.0
        self._waiting: list[tuple[str, Path]] = []

    def add_pass(self, subject: str, findings: Findings, params: dict[str, Any], inputs: dict[str, Described]) -> None:
        self._add(subject, Findings(subject, findings.results), {"params": params, "inputs": inputs})
        if time.monotonic() >= self._next_try and self._send():
            logger.warning("Cannot log to MLflow for now. The work goes on, and the results are kept.")

    def finish(self, findings: Findings, skipped: dict[str, list[str]], *, failed: bool) -> str | None:
        """Returns why MLflow still lacks something, if it does."""
        self._add("tables and report", findings, {"skipped": skipped, "status": "FAILED" if failed else "FINISHED"})
        return self._send()

    def _add(self, subject: str, findings: Findings, details: dict[str, Any]) -> None:
        letter = {"version": FORMAT_VERSION, "parent": asdict(self._parent), "findings": findings.to_json(), **details}
        write_atomically(path := self._folder / f"{self._count:06}.json", json.dumps(letter).encode())
        self._waiting.append((subject, path))
        self._count += 1

    def _send(self) -> str | None:
        try:
            while self._waiting:
                log(*self._waiting[0])
                del self._waiting[0]
        except Exception as error:
            self._next_try = time.monotonic() + SECONDS_BETWEEN_TRIES
            return f"{explain(error)} The results are kept, and the next run logs them."
        return None


@task(task_run_name="log: {subject}", cache_policy=NO_CACHE, retries=2, retry_delay_seconds=[1, 4])
def log(subject: str, path: Path) -> None:
    _deliver(path, is_late=False)


@contextmanager
def open_outbox(parent: ParentRun) -> Iterator[Outbox]:
    with _claimed(folder := unlogged_folder() / parent.run_id):
        yield Outbox(parent, folder)


def catch_up() -> None:
    """Do what the next run would: end the runs whose processes died, and log what they left."""
    try:
        with explaining_failures():
            end_abandoned_runs(connect())
    except TrackingError as error:
        logger.warning("%s", error)
    deliver_late()


def deliver_late() -> None:
    """What earlier runs and audits could not log to this store."""
    deliver_late_audits()
    for folder in sorted(unlogged_folder().glob("*/")):
        try:
            with suppress(Timeout), _claimed(folder):
                if letters := sorted(folder.glob("*[0-9].json")):
                    for path in letters:
                        _deliver(path, is_late=True)
                    logger.info("Logged the results that the run %s had kept", folder.name[:8])
        except (EacpError, ValueError, KeyError, TypeError) as error:
            logger.warning("%s holds results still to be logged; delete it to give them up. %s", folder, explain(error))


def _deliver(path: Path, *, is_late: bool) -> None:
    letter = json.loads(path.read_bytes())
    if letter["version"] > FORMAT_VERSION:
        raise TrackingError(f"{path} was made by a newer eacp (format {letter['version']}). Upgrade eacp.")
    parent, findings = ParentRun(**letter["parent"]), Findings.from_json(letter["findings"], str(path))
    if "status" in letter:
        if findings.examples and not _may_show_examples(parent):
            findings = replace(findings, examples=[])
            logger.info("This MLflow is remote, so the report shows no examples. %s=1 sends them.", SHARE_VARIABLE)
        log_summary(parent, findings, letter["skipped"])
        if is_late:
            with explaining_failures():
                connect().set_terminated(parent.run_id, letter["status"])
    else:
        log_results(findings.title, parent, findings.results, letter["params"], letter["inputs"])
    path.unlink()


def _may_show_examples(parent: ParentRun) -> bool:
    """They are the user's pictures and texts. A server on loopback may be a tunnel to another machine."""
    if os.environ.get(SHARE_VARIABLE, "").lower() in ("1", "true"):
        return True
    with explaining_failures():
        return is_local() and is_folder(connect().get_run(parent.run_id).info.artifact_uri)


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    """Raises Timeout if another process has it."""
    lock = FileLock(path := folder.with_suffix(".lock"))
    lock.acquire(blocking=False)
    try:
        yield
    finally:
        try:
            if not any(folder.glob("*[0-9].json")):
                remove(folder)
        finally:
            lock.release()
        # Not before, which Windows refuses. With the folder gone, it does no harm if another run has it by now.
        if not folder.exists():
            with suppress(OSError):
                path.unlink()

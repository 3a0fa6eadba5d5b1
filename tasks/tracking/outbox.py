"""Letters on their way to MLflow. Each is a file until MLflow has it, so what one command cannot log, the next does.

A run's letters are a folder, with one for each pass and a last one for its report. An audit's is a single file.
"""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from mlflow.entities import Metric

from eacp.errors import EacpError, explain
from eacp.experiment.results import Findings
from eacp.store.files import remove, write_atomically
from tasks.tracking.location import TrackingError
from tasks.tracking.runs import Described, ParentRun, as_params, end_abandoned_runs, log_results
from tasks.tracking.store import connect, explaining_failures, find_experiment, unlogged_folder

logger = logging.getLogger("eacp.tasks")

FORMAT_VERSION = 1
SECONDS_BETWEEN_TRIES = 60

Letter = dict[str, Any]


class Outbox:
    """A run's. It sends each letter as a task of the flow."""

    def __init__(self, parent: ParentRun, folder: Path) -> None:
        self._parent, self._folder, self._next_try = parent, folder, 0.0
        self._subjects: dict[Path, str] = {}

    def add_pass(self, subject: str, findings: Findings, params: dict[str, Any], inputs: dict[str, Described]) -> None:
        self._add(subject, Findings(subject, findings.results), {"params": params, "inputs": inputs})
        if time.monotonic() >= self._next_try and self._send():
            logger.warning("Cannot log to MLflow for now. The work goes on, and the results are kept.")

    def finish(self, findings: Findings, skipped: dict[str, list[str]], *, failed: bool) -> str | None:
        """Returns why MLflow still lacks something, if it does."""
        self._add("tables and report", findings, {"skipped": skipped, "status": "FAILED" if failed else "FINISHED"})
        return self._send()

    def _add(self, subject: str, findings: Findings, details: Letter) -> None:
        path = self._folder / f"{len(self._subjects):06}.json"
        _write(path, {"parent": asdict(self._parent), "findings": findings.to_json(), **details})
        self._subjects[path] = subject

    def _send(self) -> str | None:
        # Here, as an audit does without Prefect.
        from prefect import task
        from prefect.cache_policies import NO_CACHE

        @task(task_run_name="log: {subject}", cache_policy=NO_CACHE, retries=2, retry_delay_seconds=[1, 4])
        def log(subject: str, path: Path) -> None:
            _deliver(path)

        try:
            for path in _letters(self._folder):
                log(self._subjects[path], path)
        except Exception as error:
            self._next_try = time.monotonic() + SECONDS_BETWEEN_TRIES
            return f"{explain(error)} The results are kept, and the next run logs them."
        return None


@contextmanager
def open_outbox(parent: ParentRun) -> Iterator[Outbox]:
    with _claimed(folder := unlogged_folder() / parent.run_id):
        yield Outbox(parent, folder)


def post(name: str, letter: Letter) -> None:
    """Keep a single letter, and send it."""
    with _claimed(path := unlogged_folder() / f"{name}.json"):
        _write(path, letter)
        _deliver(path)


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
    for place in sorted([*unlogged_folder().glob("*/"), *unlogged_folder().glob("audit-*.json")]):
        try:
            with suppress(Timeout), _claimed(place):
                if letters := _letters(place):
                    for path in letters:
                        _deliver(path, is_late=True)
                    logger.info("Logged the results that were kept in %s", place)
        except (EacpError, ValueError, KeyError, TypeError) as error:
            logger.warning("%s holds results still to be logged; delete it to give them up. %s", place, explain(error))


def _letters(place: Path) -> list[Path]:
    return [place] if place.is_file() else sorted(place.glob("*[0-9].json"))


def _write(path: Path, letter: Letter) -> None:
    write_atomically(path, json.dumps({"version": FORMAT_VERSION} | letter).encode())


def _deliver(path: Path, *, is_late: bool = False) -> None:
    letter = json.loads(path.read_bytes())
    if letter["version"] > FORMAT_VERSION:
        raise TrackingError(f"{path} was made by a newer eacp (format {letter['version']}). Upgrade eacp.")
    if "parent" in letter:
        _log_findings(path, letter, is_late=is_late)
    else:
        _log_single_run(path, letter)
    path.unlink()


def _log_findings(path: Path, letter: Letter, *, is_late: bool) -> None:
    from tasks.tracking.summary import log_summary  # here, as an audit does without Matplotlib

    parent, findings = ParentRun(**letter["parent"]), Findings.from_json(letter["findings"], str(path))
    if "status" in letter:
        log_summary(parent, findings, letter["skipped"], letter["status"] if is_late else None)
    else:
        log_results(findings.title, parent, findings.results, letter["params"], letter["inputs"])


@explaining_failures()
def _log_single_run(path: Path, letter: Letter) -> None:
    client = connect()
    if not letter["run_id"]:
        experiment_id = find_experiment(client, letter["experiment"])
        run = client.create_run(experiment_id, letter["time"], letter["tags"], letter["run_name"])
        # So that an outage from here on leads to no second run.
        _write(path, letter := letter | {"run_id": run.info.run_id})
    metrics = [Metric(name, value, letter["time"], 0) for name, value in letter["metrics"].items()]
    client.log_batch(letter["run_id"], metrics, as_params(letter["params"]))
    client.set_terminated(letter["run_id"], end_time=letter["time"])


@contextmanager
def _claimed(place: Path) -> Iterator[None]:
    """Raises Timeout if another process has it."""
    lock = FileLock(place.with_suffix(".lock"))
    lock.acquire(blocking=False)
    try:
        yield
    finally:
        if is_done := not _letters(place):
            remove(place)
        lock.release()
        # Not before, which Windows refuses. With the letters gone, it does no harm if another process has it by now.
        if is_done:
            with suppress(OSError):
                Path(lock.lock_file).unlink()

"""An audit as an MLflow run. It is a file until MLflow has it, so what one command cannot log, the next does."""

import json
import logging
import time
import uuid
from contextlib import suppress
from pathlib import Path

from filelock import Timeout
from mlflow.entities import Metric

from eacp.errors import EacpError, explain
from eacp.labelling.auditing import Finding
from eacp.store.files import holding, remove, write_atomically
from tasks.tracking.location import TrackingError
from tasks.tracking.runs import as_params
from tasks.tracking.store import connect, explaining_failures, find_experiment, unlogged_folder

logger = logging.getLogger("eacp.tasks")

FORMAT_VERSION = 1


def log_audit(finding: Finding, experiment: str, run_name: str, params: dict[str, object]) -> None:
    audit, now = finding.audit, int(time.time() * 1000)
    params = params | {"alpha": finding.alpha, "level": audit.level, "is_drawn_sample": finding.is_drawn}
    letter = {
        "version": FORMAT_VERSION,
        "experiment": experiment,
        "run_name": run_name,
        "run_id": None,
        "time": now,
        "metrics": {
            "coverage": audit.coverage,
            "coverage_low": audit.interval[0],
            "coverage_high": audit.interval[1],
            "n_labels": audit.n,
            "more_labels": audit.more_labels,
            "skipped_rows": audit.n_skipped,
            "blank_labels": finding.n_blank,
            "unknown_labels": finding.n_unknown,
        },
        "params": {name: value for name, value in params.items() if value is not None},
        "tags": {"verdict": audit.verdict, "mlflow.source.name": "eacp", "mlflow.note.content": str(audit)},
    }
    write_atomically(
        path := unlogged_folder() / f"audit-{now}-{uuid.uuid4().hex[:8]}.json", json.dumps(letter).encode()
    )
    try:
        _deliver(path, wait=True)
    except EacpError as error:
        raise TrackingError(f"{explain(error)} The verdict is kept, and the next audit or run logs it.") from error
    deliver_late_audits()


def deliver_late_audits() -> None:
    for path in sorted(unlogged_folder().glob("audit-*.json")):
        try:
            with suppress(Timeout):
                _deliver(path, wait=False)
                logger.info("Logged the verdict that an earlier audit had kept")
        except (EacpError, ValueError, KeyError, TypeError) as error:
            logger.warning("%s holds a verdict still to be logged; delete it to give it up. %s", path, explain(error))


def _deliver(path: Path, *, wait: bool) -> None:
    lock = path.with_suffix(".lock")
    with holding(lock, "logging this audit", wait=wait):
        if path.exists():  # or another process has logged it since
            _send(path)
        remove(path)
    with suppress(OSError):
        lock.unlink()


def _send(path: Path) -> None:
    letter = json.loads(path.read_bytes())
    if letter["version"] > FORMAT_VERSION:
        raise TrackingError(f"{path} was made by a newer eacp (format {letter['version']}). Upgrade eacp.")
    metrics = [Metric(name, value, letter["time"], 0) for name, value in letter["metrics"].items()]
    with explaining_failures():
        client = connect()
        if not letter["run_id"]:
            experiment_id = find_experiment(client, letter["experiment"], stores_files=False)
            run = client.create_run(experiment_id, letter["time"], letter["tags"], letter["run_name"])
            # So that an outage from here on leads to no second run.
            letter["run_id"] = run.info.run_id
            write_atomically(path, json.dumps(letter).encode())
        client.log_batch(letter["run_id"], metrics=metrics, params=as_params(letter["params"]))
        client.set_terminated(letter["run_id"], end_time=letter["time"])

"""An audit as an MLflow run."""

import time
import uuid

from eacp.errors import EacpError, explain
from eacp.labelling.auditing import Finding
from tasks.tracking.location import TrackingError
from tasks.tracking.outbox import deliver_late, post


def log_audit(finding: Finding, experiment: str, run_name: str, params: dict[str, object]) -> None:
    audit, now = finding.audit, int(time.time() * 1000)
    params = params | {"alpha": finding.alpha, "level": audit.level, "is_drawn_sample": finding.is_drawn}
    letter = {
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
    try:
        post(f"audit-{now}-{uuid.uuid4().hex[:8]}", letter)
    except EacpError as error:
        raise TrackingError(f"{explain(error)} The verdict is kept, and the next audit or run logs it.") from error
    deliver_late()

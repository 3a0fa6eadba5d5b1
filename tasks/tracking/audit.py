"""An audit as an MLflow run."""

import time

from mlflow.entities import Metric

from eacp.predict.auditing import Finding
from tasks.tracking.runs import as_params
from tasks.tracking.store import connect, explaining_failures, find_experiment


def log_audit(finding: Finding, experiment: str, run_name: str, params: dict[str, object]) -> None:
    audit, now = finding.audit, int(time.time() * 1000)
    metrics = {
        "coverage": audit.coverage,
        "coverage_low": audit.interval[0],
        "coverage_high": audit.interval[1],
        "n_labels": audit.n,
        "more_labels": audit.more_labels,
        "blank_labels": finding.n_blank,
        "unknown_labels": finding.n_unknown,
    }
    params = params | {"alpha": finding.alpha, "level": audit.level, "is_drawn_sample": finding.is_drawn}
    tags = {"verdict": audit.verdict, "mlflow.source.name": "eacp", "mlflow.note.content": str(finding)}
    with explaining_failures():
        client = connect()
        experiment_id = find_experiment(client, experiment)
        run_id = client.create_run(experiment_id, tags=tags, run_name=run_name).info.run_id
        client.log_batch(
            run_id,
            metrics=[Metric(name, value, now, 0) for name, value in metrics.items()],
            params=as_params({name: value for name, value in params.items() if value is not None}),
        )
        client.set_terminated(run_id)

"""A child run for each cell. Logging can be repeated without making a duplicate."""

import logging
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Run

from eacp.experiment.results import Result
from eacp.store.index import key_of
from tasks.tracking.child import BREAKDOWN_FILE, CELL_TAG, Child
from tasks.tracking.failures import explaining_failures
from tasks.tracking.inputs import Described, as_inputs
from tasks.tracking.parent import PARENT_TAG, ParentRun
from tasks.tracking.store import connect, is_database

logger = logging.getLogger("eacp.tasks")

BATCH_TAG = "eacp.batch"


def log_results(
    subject: str, parent: ParentRun, results: list[Result], shared_params: dict[str, Any], inputs: dict[str, Described]
) -> None:
    with explaining_failures():
        client = connect()
        ours = {PARENT_TAG: parent.run_id, BATCH_TAG: key_of(subject)}
        query = " and ".join(f"tags.`{name}` = '{value}'" for name, value in ours.items())
        found = client.search_runs([parent.experiment_id], query, max_results=50_000)
        begun = {run.data.tags[CELL_TAG]: run for run in found}
        children = [Child(result, shared_params, ours | parent.shared_tags()) for result in results]
        for number, child in enumerate(children):
            run = begun.get(child.key) or client.create_run(parent.experiment_id, tags=child.first_tags())
            if run.info.status != "FINISHED":
                _fill(client, run, child, inputs)
            if number == 0 and not begun and is_database() and _logged_in_bulk(client, run, children[1:]):
                return


def _fill(client: MlflowClient, run: Run, child: Child, inputs: dict[str, Described]) -> None:
    run_id = run.info.run_id
    client.log_inputs(run_id, as_inputs(inputs))
    client.log_batch(run_id, child.metrics(run.info.start_time), child.params(), child.later_tags())
    if child.result.breakdown:
        client.log_dict(run_id, child.result.breakdown, BREAKDOWN_FILE)
    client.set_terminated(run_id, child.status)


def _logged_in_bulk(client: MlflowClient, first: Run, rest: list[Child]) -> bool:
    """It leans on MLflow's insides. If those change, the slow and public way still works."""
    try:
        from tasks.tracking.bulk import insert_siblings

        insert_siblings(client, first.info.run_id, rest)
    except Exception:
        logger.debug("Logging cell by cell", exc_info=True)
        return False
    return True

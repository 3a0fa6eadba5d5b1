"""Searches that find all there is. MLflow's client gives one page, and says nothing of the rest."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Run

# Databricks refuses a search of more.
MOST_EXPERIMENTS = 100
PAGE_SIZE = 1000


def find_runs(
    client: MlflowClient, query: str, experiment_id: str | None = None, *, most: int | None = None
) -> list[Run]:
    """The latest first, from one experiment or from all."""
    ids = [experiment_id] if experiment_id else [each.experiment_id for each in _pages(client.search_experiments)]
    runs: list[Run] = []
    for start in range(0, len(ids), MOST_EXPERIMENTS):
        search = partial(client.search_runs, ids[start : start + MOST_EXPERIMENTS], query)
        runs += islice(_pages(search, min(most or PAGE_SIZE, PAGE_SIZE)), most)  # each page is latest first
    return sorted(runs, key=lambda run: -run.info.start_time)[:most]


def _pages(search: Callable[..., Any], size: int = PAGE_SIZE) -> Iterator[Any]:
    """Only a missing token ends them: a server may send a short page, or an empty one, before the last."""
    yield from (page := search(max_results=size))
    while page.token:
        yield from (page := search(max_results=size, page_token=page.token))

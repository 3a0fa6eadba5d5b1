"""What a flow run shows in Prefect's dashboard. None of it is worth a failure, or a wait for a server that is down."""

import json
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote
from uuid import UUID

from prefect import get_client, runtime
from prefect.artifacts import (
    create_link_artifact,
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)
from prefect.client.schemas.filters import FlowFilter, FlowFilterName, FlowRunFilter
from prefect.client.schemas.sorting import FlowRunSort
from prefect.context import SettingsContext, get_settings_context
from prefect.logging.handlers import APILogHandler
from prefect.settings import get_current_settings

from eacp.data.progress import Progress
from eacp.errors import EacpError
from tasks import console
from tasks.console import without_secrets
from tasks.services.status import Status

logger = logging.getLogger("eacp.tasks")

SECONDS_BETWEEN_UPDATES = 3


class Meter:
    """A progress bar in the dashboard."""

    def __init__(self, title: str, total: int, done: int = 0) -> None:
        self._title, self._total, self._done = title, max(total, 1), done
        self._artifact: UUID | None = None
        self._shown = time.monotonic()

    def advance(self, amount: int) -> None:
        """Work that is over in a moment gets no bar."""
        self._done += amount
        if time.monotonic() - self._shown > SECONDS_BETWEEN_UPDATES or (self._artifact and self._done >= self._total):
            self.show()

    def show(self) -> None:
        percent = round(min(100, 100 * self._done / self._total), 1)
        # The dashboard's card shows the description alone.
        description = f"{percent:.0f}%: {as_code(self._title)}"
        with _if_possible():
            if self._artifact:
                update_progress_artifact(self._artifact, percent, description)
            else:
                self._artifact = create_progress_artifact(percent, description=description)  # type: ignore[assignment]
        self._shown = time.monotonic()


def _with_meter(bar: Progress) -> Progress:
    @contextmanager
    def both(title: str, total: int, done: int) -> Iterator[Callable[[int], None]]:
        meter = Meter(title, total, done)
        with bar(title, total, done) as advance_bar:

            def advance(amount: int) -> None:
                advance_bar(amount)
                meter.advance(amount)

            yield advance

    return both


progress_bar, download_bar = _with_meter(console.progress_bar), _with_meter(console.download_bar)


def show_link(key: str, text: str, address: str | None) -> None:
    if address:
        with _if_possible():
            create_link_artifact(address, link_text=text, key=key, description=f"[{text}]({address})")


def show_markdown(key: str, description: str, markdown: str) -> None:
    with _if_possible():
        create_markdown_artifact(markdown, key=key, description=description)


def show_text(key: str, lines: list[str]) -> None:
    show_markdown(key, as_code(lines[0]), "\n\n".join(map(as_code, lines)))


def as_code(text: str) -> str:
    """Markdown in which a user's text stays text."""
    return f"`{' '.join(text.replace('`', ' ').split())}`"


def flow_run_address() -> str | None:
    run_id = runtime.flow_run.id
    return run_id and f"{_dashboard()}/runs/flow-run/{run_id}"


def show_form(key: str, text: str, flow: str, parameters: dict[str, Any]) -> None:
    """A link to the form of a flow's deployment, filled in. A schedule's own deployment is the last choice."""
    with _if_possible(), get_client(sync_client=True) as client:
        if found := client.read_deployments(flow_filter=_named(flow)):
            chosen = min(found, key=lambda each: (each.name != flow, bool(each.schedules)))
            query = quote(json.dumps(parameters), safe="")
            show_link(key, text, f"{_dashboard()}/deployments/deployment/{chosen.id}/run?parameters={query}")


def recent_parameters(flow: str) -> list[dict[str, Any]]:
    """Of a flow's completed runs, the latest first."""
    done = FlowRunFilter.model_validate({"state": {"type": {"any_": ["COMPLETED"]}}})
    with _if_possible(), get_client(sync_client=True) as client:
        runs = client.read_flow_runs(flow_filter=_named(flow), flow_run_filter=done, sort=FlowRunSort.START_TIME_DESC)
        return [run.parameters for run in runs]
    return []


def _named(flow: str) -> FlowFilter:
    return FlowFilter(name=FlowFilterName(any_=[flow]))


def _dashboard() -> str:
    """A run with a server of its own has its pages under 'eacp up'."""
    settings = get_current_settings()
    address = settings.ui_url if settings.api.url and settings.ui_url else Status.last().own_prefect
    return without_secrets(address).rstrip("/")


def send_logs() -> None:
    """Ours go to the run's Logs too, where an error that we raised on purpose is its message alone, and comes once."""
    ours, said = logging.getLogger("eacp"), set[tuple[object, str]]()
    # A work pool's worker imports Prefect before our settings are made, so it knows no logger of ours.
    if not any(isinstance(handler, APILogHandler) for handler in ours.handlers):
        ours.addHandler(APILogHandler())

    def rewrite(record: logging.LogRecord) -> bool:
        is_explained = record.exc_info and isinstance(record.exc_info[1], EacpError)
        text = str(record.exc_info[1]) if record.exc_info and is_explained else record.getMessage()
        record.msg, record.args = text, None
        if is_explained:
            record.exc_info = record.exc_text = None
            if (saying := (runtime.flow_run.id, text)) in said:
                return False
            said.add(saying)
        return True

    loggers = (ours, logging.getLogger("prefect.flow_runs"), logging.getLogger("prefect.task_runs"))
    for handler in {each for logger in loggers for each in logger.handlers if isinstance(each, APILogHandler)}:
        handler.addFilter(rewrite)


@contextmanager
def _if_possible() -> Iterator[None]:
    try:
        with _without_retries():
            yield
    except Exception:
        logger.debug("The dashboard was not updated", exc_info=True)


def _without_retries() -> SettingsContext:
    """Prefect's temporary_settings reads every setting anew, which takes longer than the request."""
    context = get_settings_context()
    client = context.settings.client.model_copy(update={"max_retries": 0})
    return SettingsContext(profile=context.profile, settings=context.settings.model_copy(update={"client": client}))

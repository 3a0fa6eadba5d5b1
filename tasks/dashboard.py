"""What a flow run shows in Prefect's dashboard. None of it is worth a failure, or a wait for a server that is down."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from uuid import UUID

from prefect import runtime
from prefect.artifacts import (
    create_link_artifact,
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)
from prefect.context import SettingsContext, get_settings_context
from prefect.logging.handlers import APILogHandler
from prefect.settings import get_current_settings

from eacp.data.progress import Progress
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


def as_code(text: str) -> str:
    """Markdown in which a user's text stays text."""
    return f"`{' '.join(text.replace('`', ' ').split())}`"


def flow_run_address() -> str | None:
    """This flow run's page. A run with a server of its own has its page under 'eacp up'."""
    settings = get_current_settings()
    dashboard = settings.ui_url if settings.api.url and settings.ui_url else Status.last().own_prefect
    run_id = runtime.flow_run.id
    return run_id and f"{without_secrets(dashboard).rstrip('/')}/runs/flow-run/{run_id}"


def send_logs() -> None:
    """A work pool's worker imports Prefect before our settings are made, so it knows no logger of ours."""
    ours = logging.getLogger("eacp")
    if not any(isinstance(handler, APILogHandler) for handler in ours.handlers):
        ours.addHandler(APILogHandler())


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

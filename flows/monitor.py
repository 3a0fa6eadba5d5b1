"""The flow that handles a folder's new images or rows, and warns when coverage is probably slipping."""

from flows.forms.parameters import checked_flow  # isort: skip

import logging
from dataclasses import replace
from typing import Annotated

from prefect import runtime

from eacp.errors import EacpError
from eacp.monitor.commands import explain_commands
from eacp.monitor.inbox import open_inbox
from eacp.monitor.settings import MonitorSettings
from eacp.monitor.steps import ledger_for
from flows.forms.fields import Form
from flows.forms.links import offer_steps_after_alert
from tasks.dashboard import show_text
from tasks.monitoring import announce, draw, find_new, handle, log_series, prepare, score
from tasks.tracking.location import TrackingError
from tasks.watch import Watch, review

logger = logging.getLogger("eacp.flows")


class WatchError(EacpError):
    """The run did its work, and fails all the same."""

    def __init__(self, message: str, watch: Watch) -> None:
        super().__init__(message, watch)
        self.watch = watch

    def __str__(self) -> str:
        return str(self.args[0])


class UnloggedWatchError(WatchError, TrackingError):
    pass


@checked_flow("{settings.folder}")
def monitor(settings: Annotated[MonitorSettings, Form()]) -> Watch:
    """Make sets for a folder's new images or rows, log how far they have shifted, and warn below a level."""
    settings.check()
    calibrated = prepare(settings)
    ledger = ledger_for(settings, calibrated)
    inbox = open_inbox(settings, calibrated, ledger)
    with ledger.lock():
        new = [handle(calibrated, ledger, data, rows) for data, rows in find_new(settings.folder, inbox)]
        found = review(settings, calibrated, ledger, inbox, new, score(settings.folder, inbox))
        watch, verdict = found.watch, found.watch.verdict
        # Before the logging, which may fail.
        if verdict.announced:
            logger.warning("Coverage is probably slipping: %s", verdict.message.removeprefix("ALERT: "))
            announce(settings, ledger, verdict, watch.level, watch.commands, len(found.count_before.spent), inbox.noun)
        elif found.has_remarks and runtime.deployment.id:
            logger.warning("%s", verdict.message)
        if watch.commands and runtime.deployment.id:
            logger.warning("%s", explain_commands(watch.commands, inbox.noun))
        show_text("verdict", [verdict.message])
        if found.suspects:
            offer_steps_after_alert(settings, found.suspects)
        if found.count != found.count_before:
            found.count.save(ledger)
        if settings.sample:
            watch = replace(watch, rows_added=draw(settings, ledger, found.to_sample, found.answered))
        if found.unjudged:
            ledger.mark_judged(found.unjudged[-1].number)
        try:
            watch = replace(watch, mlflow_run=log_series(found.series))
        except TrackingError as error:
            raise UnloggedWatchError(str(error), watch) from error
    if settings.fail_on_alert and verdict.calls_for_action:
        raise WatchError(f"Failing, as asked, while an alert stands. {verdict.message}", watch)
    return watch

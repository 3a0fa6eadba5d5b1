"""The flow that handles a folder's new images, and warns when coverage is probably slipping."""

from flows.parameters import Form, checked_flow  # isort: skip

import logging
from dataclasses import dataclass
from typing import Annotated

from eacp.conformal.predicting import CLEAR_SHORTFALL
from eacp.experiment.results import shorten
from eacp.predict.monitor.labelling import Labelled
from eacp.predict.monitor.ledger import Step
from eacp.predict.monitor.settings import MonitorSettings
from eacp.predict.monitor.steps import ledger_for
from eacp.predict.monitor.verdict import Verdict, judge
from tasks.monitoring import announce, find_new, handle, log_series, prepare, score
from tasks.tracking.runs import ParentRun
from tasks.tracking.store import TrackingError

logger = logging.getLogger("eacp.flows")


@dataclass(frozen=True)
class Watch:
    """What one run of a monitor found."""

    new: list[Step]
    latest: Step | None
    announced: list[Step]
    level: float
    labelled: dict[int, dict[str, float]]
    record: str
    verdict: Verdict
    labels: Labelled
    mlflow_run: ParentRun | None


class UnloggedWatchError(TrackingError):
    def __init__(self, message: str, watch: Watch) -> None:
        super().__init__(message, watch)
        self.watch = watch

    def __str__(self) -> str:
        return str(self.args[0])


@checked_flow("{settings.folder}")
def monitor(settings: Annotated[MonitorSettings, Form()]) -> Watch:
    """Make sets for the images that are new in a folder, log how far they have shifted, and warn below a level."""
    settings.check()
    title = f"{shorten(str(settings.path), 40)} | {settings.method} | {settings.model}"
    calibrated = prepare(settings)
    level = round(1 - calibrated.alpha - CLEAR_SHORTFALL, 10) if settings.level is None else settings.level
    ledger = ledger_for(settings, calibrated)
    with ledger.lock():
        new = [handle(calibrated, ledger, data) for data in find_new(settings, ledger)]
        steps, labels = ledger.steps(), score(settings, ledger, calibrated.model)
        # Before the logging, which may fail; and with any step that a killed run left unannounced.
        unjudged = sorted({step.number: step for step in [*ledger.unjudged(steps), *new]}.values())
        verdict = judge(steps, unjudged, labels, ledger.measured_low(), level)
        if verdict.announced:
            logger.warning("Coverage is probably slipping: %s", verdict.message.removeprefix("ALERT: "))
            announce(settings, ledger, verdict, level)
        if verdict.measured:
            ledger.mark_measured_low(verdict.measured)
        if unjudged:
            ledger.mark_judged(unjudged[-1].number)

        labelled = {number: tally.metrics() for number, tally in labels.tallies.items()}
        found = (
            new,
            steps[-1] if steps else None,
            verdict.announced,
            level,
            labelled,
            str(ledger.folder),
            verdict,
            labels,
        )
        params = settings.model_dump(include={"model", "calibration", "method"})
        params |= {"folder": settings.path, "alpha": calibrated.alpha}
        params["rule"] = calibrated.method.rule.resolves_to or calibrated.method.rule.name
        try:
            return Watch(*found, log_series(settings.name, title, ledger, params, level, labelled, verdict))
        except TrackingError as error:
            raise UnloggedWatchError(str(error), Watch(*found, None)) from error

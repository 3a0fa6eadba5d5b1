"""The flow that handles a folder's new images or rows, and warns when coverage is probably slipping."""

from flows.parameters import Form, checked_flow  # isort: skip

import logging
from dataclasses import dataclass, replace
from typing import Annotated

from prefect import runtime

from eacp.conformal.audit import usual_level
from eacp.errors import EacpError
from eacp.experiment.results import shorten
from eacp.inference.references import NO_MODEL
from eacp.predict.monitor.commands import explain_commands, next_commands
from eacp.predict.monitor.counting import Count
from eacp.predict.monitor.inbox import open_inbox
from eacp.predict.monitor.labelling import Labelled
from eacp.predict.monitor.ledger import Step
from eacp.predict.monitor.scrutiny import error_metrics, scrutinise
from eacp.predict.monitor.settings import MonitorSettings
from eacp.predict.monitor.steps import ledger_for
from eacp.predict.monitor.verdict import Findings, Verdict, judge
from tasks.monitoring import announce, draw, find_new, handle, log_series, prepare, score
from tasks.tracking.location import TrackingError
from tasks.tracking.runs import ParentRun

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
    commands: list[str]
    """What to run next, while an alert stands."""
    rows_added: int
    """To the sheet to label."""
    mlflow_run: ParentRun | None
    noun: str = "images"
    """For what the folder holds."""
    decision_basis: str | None = None
    """With a limit on errors, what the last step's decisions rest on."""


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
    title = f"{shorten(str(settings.path), 40)} | {settings.method} | {settings.model or NO_MODEL}"
    calibrated = prepare(settings)
    level = usual_level(calibrated.alpha) if settings.level is None else settings.level
    ledger = ledger_for(settings, calibrated)
    inbox = open_inbox(settings, calibrated, ledger)
    with ledger.lock():
        new = [handle(calibrated, ledger, data, rows) for data, rows in find_new(settings.folder, inbox)]
        steps, labels = ledger.steps(), score(settings.folder, inbox)
        # Before the logging, which may fail; and with any step that a killed run left unannounced.
        unjudged = sorted({step.number: step for step in [*ledger.unjudged(steps), *new]}.values())
        count, measured = (before := Count.read(ledger)).without(labels.of_no_class).extended(labels.outcomes, level)
        is_certified = calibrated.method.rule.uses_known
        verdict = judge(Findings(steps, unjudged, labels, measured, count.low_steps, level, is_certified, inbox.noun))
        names, limit = calibrated.model.classes().short_names, settings.triage.limit()
        verdict = scrutinise(plain := verdict, labels, calibrated.alpha, names, limit)
        announced = [step.number for step in verdict.announced]
        commands = next_commands(settings, *inbox.to_audit(announced)) if verdict.calls_for_action else []
        if verdict.announced:
            logger.warning("Coverage is probably slipping: %s", verdict.message.removeprefix("ALERT: "))
            announce(settings, ledger, verdict, level, commands, len(before.spent), inbox.noun)
        elif verdict != plain and runtime.deployment.id:
            logger.warning("%s", verdict.message)
        if commands and runtime.deployment.id:
            logger.warning("%s", explain_commands(commands, inbox.noun))
        if count != before:
            count.save(ledger)
        rows_added = 0
        if settings.sample:
            fresh = [step.number for step in unjudged or steps[-1:]]
            rows_added = draw(settings, ledger, fresh, [*count.spent, *count.running, *labels.of_no_class])
        if unjudged:
            ledger.mark_judged(unjudged[-1].number)

        errors = error_metrics(labels.rows)
        labelled = {number: tally.metrics() | errors.get(number, {}) for number, tally in labels.tallies.items()}
        latest, record = steps[-1] if steps else None, str(ledger.folder)
        watch = Watch(
            new,
            latest,
            verdict.announced,
            level,
            labelled,
            record,
            verdict,
            labels,
            commands,
            rows_added,
            None,
            inbox.noun,
            ledger.read(latest.number, "basis")["basis"][0].as_py() if limit and latest else None,
        )
        params = settings.model_dump(include={"calibration", "method"})
        params |= {"model": calibrated.model.name, "folder": settings.path, "alpha": calibrated.alpha}
        params |= settings.model_dump(include={"by_class", "by_group", "non_empty"}, exclude_defaults=True)
        params |= {"max_error": limit.max_error, "error_confidence": limit.confidence} if limit else {}
        params["rule"] = calibrated.method.rule.resolves_to or calibrated.method.rule.name
        try:
            run = log_series(settings.name, title, ledger, params, level, labelled, verdict)
        except TrackingError as error:
            raise UnloggedWatchError(str(error), watch) from error
    watch = replace(watch, mlflow_run=run)
    if settings.fail_on_alert and verdict.calls_for_action:
        raise WatchError(f"Failing, as asked, while an alert stands. {verdict.message}", watch)
    return watch

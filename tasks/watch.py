"""What a run of a monitor finds. It needs no Prefect, so a command with nothing to do can say so without a flow."""

from contextlib import suppress
from dataclasses import dataclass, replace

from eacp.conformal.few_labels.audit import usual_level
from eacp.errors import EacpError
from eacp.experiment.results import shorten
from eacp.inference.cached.references import NO_MODEL
from eacp.monitor.arrivals import stamp_of_all
from eacp.monitor.commands import next_commands
from eacp.monitor.counting import Count
from eacp.monitor.inbox import Inbox, new_steps, open_inbox
from eacp.monitor.labelling import Labelled
from eacp.monitor.ledger import Ledger, Step
from eacp.monitor.sampling import top_up
from eacp.monitor.settings import MonitorSettings
from eacp.monitor.steps import ledger_for
from eacp.monitor.verdict import MonitorVerdict, Observations, judge
from eacp.monitor.weak_spots import error_metrics, scrutinise
from eacp.predict.cached_prediction import Calibrated, calibrate_model
from eacp.store.index import key_of, recall, remember
from tasks.console import progress_bar
from tasks.environment import configure
from tasks.tracking.series import MonitorRun, MonitorSeries, bring_up_to_date


@dataclass(frozen=True)
class Watch:
    """What one run of a monitor found."""

    new: list[Step]
    latest: Step | None
    announced: list[Step]
    level: float
    labelled: dict[int, dict[str, float]]
    record: str
    verdict: MonitorVerdict
    labels: Labelled
    commands: list[str]
    """What to run next, while an alert stands."""
    rows_added: int = 0
    """To the sheet to label."""
    mlflow_run: MonitorRun | None = None
    noun: str = "images"
    """For what the folder holds."""
    decision_basis: str | None = None
    """With a limit on errors, what the last step's decisions rest on."""


@dataclass(frozen=True)
class Review:
    """A watch, and what is still to be done about it."""

    watch: Watch
    series: MonitorSeries
    unjudged: list[Step]
    """The new steps, and any that a killed run left unannounced."""
    count_before: Count
    count: Count
    has_remarks: bool
    """Whether the verdict says more than the coverage of all rows."""
    suspects: str | None
    """The data to audit, while an alert stands."""

    @property
    def to_sample(self) -> list[int]:
        return [step.number for step in self.unjudged or self.series.steps[-1:]]

    @property
    def answered(self) -> set[str]:
        """The keys of the rows that have had a label."""
        return {*self.count.spent, *self.count.running, *self.watch.labels.of_no_class}


def review(
    settings: MonitorSettings, calibrated: Calibrated, ledger: Ledger, inbox: Inbox, new: list[Step], labels: Labelled
) -> Review:
    level = usual_level(calibrated.alpha) if settings.level is None else settings.level
    steps, before, limit = ledger.steps(), Count.read(ledger), settings.triage.limit()
    unjudged = sorted({step.number: step for step in [*ledger.unjudged(steps), *new]}.values())
    count, measured = before.without(labels.of_no_class).extended(labels.outcomes, level)
    is_certified = calibrated.method.rule.uses_known
    plain = judge(Observations(steps, unjudged, labels, measured, count.low_steps, level, is_certified, inbox.noun))
    verdict = scrutinise(plain, labels, calibrated.alpha, calibrated.model.classes().short_names, limit)
    announced = [step.number for step in verdict.announced]
    errors = error_metrics(labels.rows)
    suspects = inbox.to_audit(announced) if verdict.calls_for_action else None
    watch = Watch(
        new,
        steps[-1] if steps else None,
        verdict.announced,
        level,
        {number: tally.metrics() | errors.get(number, {}) for number, tally in labels.tallies.items()},
        str(ledger.folder),
        verdict,
        labels,
        next_commands(settings, *suspects) if suspects else [],
        noun=inbox.noun,
        decision_basis=ledger.read(steps[-1].number, "basis")["basis"][0].as_py() if limit and steps else None,
    )
    series = _series(settings, calibrated, ledger, steps, watch)
    return Review(watch, series, unjudged, before, count, verdict != plain, suspects[0] if suspects else None)


def _series(
    settings: MonitorSettings, calibrated: Calibrated, ledger: Ledger, steps: list[Step], watch: Watch
) -> MonitorSeries:
    title = f"{shorten(str(settings.path), 40)} | {settings.method} | {settings.model or NO_MODEL}"
    params = settings.model_dump(include={"calibration", "method"})
    params |= {"model": calibrated.model.name, "folder": str(settings.path), "alpha": calibrated.alpha}
    params |= settings.model_dump(include={"by_class", "by_group", "non_empty"}, exclude_defaults=True)
    if limit := settings.triage.limit():
        params |= {"max_error": limit.max_error, "error_confidence": limit.confidence}
    params["rule"] = calibrated.method.rule.resolves_to or calibrated.method.rule.name
    verdict = watch.verdict
    said = {"eacp.status": verdict.status, "eacp.basis": verdict.basis, "eacp.verdict": verdict.message}
    return MonitorSeries(settings.name, title, ledger.key, params, watch.level, steps, watch.labelled, said)


def watch_if_idle(settings: MonitorSettings) -> Watch | None:
    """None if there is work, an alert or a failure, all of which are for the flow.

    The files' stamps only tell whether it is worth looking. All is read and judged anew, as the flow would.
    """
    if recall(_key_of_files(settings)) != _stamp_of_files(settings):
        return None
    configure()
    with suppress(EacpError):
        calibrated = calibrate_model(settings, [], progress_bar)
        ledger = ledger_for(settings, calibrated)
        inbox = open_inbox(settings, calibrated, ledger)
        with ledger.lock():
            if new_steps(inbox):
                return None
            found = review(settings, calibrated, ledger, inbox, [], inbox.labels())
            fails = settings.fail_on_alert and found.watch.verdict.calls_for_action
            if fails or found.unjudged or found.watch.announced or found.count != found.count_before:
                return None
            watch = replace(found.watch, mlflow_run=bring_up_to_date(found.series))
            if settings.sample:
                added = top_up(settings.sheet_path, ledger, found.to_sample, settings.sample, found.answered)
                watch = replace(watch, rows_added=added)
            return watch
    return None


def remember_files(settings: MonitorSettings) -> None:
    """As a flow run has left them."""
    remember(_key_of_files(settings), _stamp_of_files(settings))


def _key_of_files(settings: MonitorSettings) -> str:
    return key_of(["watched", settings.anchored().model_dump(mode="json")])


def _stamp_of_files(settings: MonitorSettings) -> str:
    return stamp_of_all([settings.path, *settings.own_files()])

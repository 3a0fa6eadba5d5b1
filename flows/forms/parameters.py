"""Our flows: their parameters are checked as a file's keys are, and a run from the dashboard speaks of its form."""

# ruff: noqa: E402
from tasks.environment import configure

configure()  # before Prefect and MLflow are imported, which is when they read their settings

import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

from prefect import Flow
from prefect.context import FlowRunContext
from pydantic import create_model

from eacp.data.schemas import Schema, validate
from eacp.errors import EacpError, InputError, spelling_settings
from eacp.models.hardware import keep_freed_memory
from eacp.plugins import load_plugins
from eacp.predict.plan import PlanError
from eacp.predict.settings import PredictionSettings
from flows.forms.fields import as_field, without_blanks
from tasks.console import log_warnings
from tasks.dashboard import send_logs

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")


class CheckedFlow(Flow[Parameters, Returned]):
    def validate_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Prefect's own check would log every value, and would load any block that one names."""
        return dict(validate(self.schema(), without_blanks(parameters)))

    def schema(self) -> type[Schema]:
        load_plugins()
        fields: dict[str, Any] = {
            name: (each.annotation, ... if each.default is each.empty else each.default)
            for name, each in inspect.signature(self.fn).parameters.items()
        }
        return create_model("Parameters", __base__=Schema, **fields)

    def fields(self) -> set[str]:
        sections = (self.parameters.model_dump(), *self.parameters.definitions.values())
        return {key for section in sections for key in section.get("properties", ())}


def checked_flow(
    run_name: str | None = None,
) -> Callable[[Callable[Parameters, Returned]], CheckedFlow[Parameters, Returned]]:
    def decorate(function: Callable[..., Returned]) -> CheckedFlow[Parameters, Returned]:
        def start(checked: dict[str, Any], from_form: bool = False) -> Returned:
            if run_name:
                _name_run(run_name.format(**checked))
            if isinstance(settings := checked.get("settings"), PredictionSettings):
                checked["settings"] = settings.as_calibrated(has_known=hasattr(settings, "known"), from_form=from_form)
            return function(**checked)

        @wraps(function)
        def run(*arguments: Any, **keywords: Any) -> Returned:
            given = inspect.signature(function).bind_partial(*arguments, **keywords).arguments
            if (context := FlowRunContext.get()) and context.flow_run and context.flow_run.deployment_id:
                return _run_deployed(flow, given, partial(start, from_form=True))
            return start(flow.validate_parameters(given))

        # They are checked inside the run: what Prefect refuses before it gets into no log.
        flow: CheckedFlow[Parameters, Returned] = CheckedFlow(run, persist_result=False, validate_parameters=False)
        return flow

    return decorate


def _run_deployed(
    flow: CheckedFlow[..., Returned], given: dict[str, Any], start: Callable[[dict[str, Any]], Returned]
) -> Returned:
    """The process is ours, and whoever reads its messages has a form and no flags."""
    from flows.forms.checks import by_fields, check_form

    keep_freed_memory()
    send_logs()
    log_warnings(verbose=False)
    with spelling_settings(partial(as_field, fields=flow.fields())):
        try:
            return start(check_form(flow.schema(), given))
        except PlanError as error:
            raise InputError(by_fields(error.mistakes)) from None
        except EacpError as error:  # Prefect reads it after this block, when a setting is no longer spelt as a field
            raise (InputError if isinstance(error, InputError) else EacpError)(str(error)) from None


def _name_run(name: str) -> None:
    """Unless somebody may have chosen its name: a typed one cannot be told from one that the form made up."""
    context = FlowRunContext.get()
    if not (context and context.flow and (run := context.flow_run)) or context.flow.flow_run_name:
        return
    if run.auto_scheduled or not run.deployment_id:
        context.client.set_flow_run_name(run.id, name)
        run.name = name

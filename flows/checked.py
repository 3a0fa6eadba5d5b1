"""Flows whose parameters are checked as a file's keys are, with the same messages."""

# ruff: noqa: E402
from tasks.environment import configure

configure()  # before Prefect and MLflow are imported, which is when they read their settings

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from prefect import Flow, runtime
from pydantic import create_model

from eacp.data.schemas import Schema, validate
from eacp.models.hardware import keep_freed_memory
from eacp.plugins import load_plugins
from flows.form import without_blanks
from tasks.dashboard import send_logs
from tasks.messages import log_warnings

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")


class CheckedFlow(Flow[Parameters, Returned]):
    def validate_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Prefect's own check would log every value, and would load any block that one names."""
        load_plugins()
        fields: dict[str, Any] = {
            name: (each.annotation, ... if each.default is each.empty else each.default)
            for name, each in inspect.signature(self.fn).parameters.items()
        }
        return dict(validate(create_model("Parameters", __base__=Schema, **fields), without_blanks(parameters)))


def checked_flow(
    run_name: str | None = None,
) -> Callable[[Callable[Parameters, Returned]], CheckedFlow[Parameters, Returned]]:
    def decorate(function: Callable[Parameters, Returned]) -> CheckedFlow[Parameters, Returned]:
        @wraps(function)
        def run(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
            if runtime.deployment.id:  # so the process is ours
                keep_freed_memory()
                send_logs()
                log_warnings(verbose=False)
            return function(*arguments, **keywords)

        return CheckedFlow(run, flow_run_name=run_name, persist_result=False)

    return decorate

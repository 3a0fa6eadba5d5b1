"""A flow's parameters: shown as a form in Prefect's dashboard, and checked as a file's keys are."""

# ruff: noqa: E402
from tasks.environment import configure

configure()  # before Prefect and MLflow are imported, which is when they read their settings

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from prefect import Flow, runtime
from pydantic import GetJsonSchemaHandler, create_model

from eacp.adaptation import ADAPTERS, FROZEN
from eacp.conformal.rules import RULES
from eacp.data.corruptions import CORRUPTIONS
from eacp.data.schemas import Schema, validate
from eacp.data.streams import MIXED
from eacp.models.hardware import keep_freed_memory
from eacp.plugins import load_plugins
from eacp.predict.method import PAPER_NAMES, parse_method
from tasks.console import log_warnings
from tasks.dashboard import send_logs

TITLES = {
    "alpha": "α",
    "alphas": "α",
    "also": "Further models",
    "budgets": "Budgets of labels",
    "calibration": "Calibration data",
    "ecp": "ECP",
    "k_reg": "Free ranks",
    "min_class_coverage": "Floor for each class",
    "min_coverage": "Floor for coverage",
    "min_coverage_methods": "Methods held to the floor",
    "raps": "RAPS",
    "rc": "RC",
}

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
        return dict(validate(create_model("Parameters", __base__=Schema, **fields), _without_blanks(parameters)))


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


@dataclass(frozen=True)
class Form:
    """Annotates a parameter: plain titles, a list for each choice, and an empty box in place of a choice of types."""

    hidden: tuple[str, ...] = ()
    required: tuple[str, ...] = ()

    def __get_pydantic_json_schema__(self, core: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        schema = handler(core)
        section = handler.resolve_ref_schema(schema)
        if fields := section.get("properties"):
            section["required"] += [key for key in self.required if key not in section["required"]]
            first = {key: fields[key] for key in ("folder", "model", "models") if key in fields}
            section["properties"] = {key: field for key, field in (first | fields).items() if key not in self.hidden}
        _shape(schema, handler, _choices())
        return schema


def _shape(field: dict[str, Any], handler: GetJsonSchemaHandler, choices: dict[str, list[str]]) -> None:
    kinds = [kind for kind in field.get("anyOf", ()) if kind.get("type") != "null"]
    # A switch cannot be left empty.
    if len(kinds) == 1 and kinds[0].get("type") != "boolean":
        del field["anyOf"]
        field.pop("default", None)
        field.update(kinds[0] | field)
    for key, inner in handler.resolve_ref_schema(field.get("items", field)).get("properties", {}).items():
        _shape(inner, handler, choices)
        inner["title"] = handler.resolve_ref_schema(inner)["title"] = TITLES.get(
            key, key.replace("_", " ").capitalize()
        )
        if key in choices:
            inner.get("items", inner)["enum"] = choices[key]


def _without_blanks(value: Any) -> Any:
    """A box that was cleared stands for the default."""
    if isinstance(value, dict):
        return {key: _without_blanks(each) for key, each in value.items() if each is not None and each != ""}
    if isinstance(value, list):
        return [_without_blanks(each) for each in value if each is not None and each != ""]
    return value


def _choices() -> dict[str, list[str]]:
    """The JSON tab takes any other, such as ecp1.5."""
    adapters = [name for name in ADAPTERS if name != FROZEN]
    pairs = [f"{adapter}+{rule}" for adapter in adapters for rule in RULES if rule != "splitcp"]
    methods = [*RULES, *PAPER_NAMES, *adapters, *pairs]
    return {
        "methods": methods,
        "min_coverage_methods": methods,
        "method": [name for name in methods if not parse_method(name).sees_labels],
        "corruptions": [MIXED, *CORRUPTIONS],
    }

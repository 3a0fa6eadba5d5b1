"""A flow's parameters as a form in Prefect's dashboard, and messages in that form's words."""

from collections.abc import Container
from dataclasses import dataclass
from typing import Any

from pydantic import GetJsonSchemaHandler

from eacp.adaptation import ADAPTERS, FROZEN
from eacp.conformal.rules import RULES
from eacp.data.corruptions import CORRUPTIONS
from eacp.data.streams import MIXED
from eacp.plugins import FILES_VARIABLE
from eacp.predict.method import PAPER_NAMES, parse_method
from eacp.predict.settings import MethodSettings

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
    "known": "Labelled sheet",
    "out": "File to write",
}
FIRST = ("folder", "data", "known", "out", "model", "models")
# Any other setting is called as its field is, perhaps in the singular.
FIELDS_OF_SETTINGS = {"error_confidence": "confidence"}


def title_of(key: str) -> str:
    return TITLES.get(key, key.replace("_", " ").capitalize())


def as_field(name: str, value: str | None, fields: Container[str] = ()) -> str:
    """By its title in the form that has these fields."""
    if name in ("plugin", "plugins"):
        return FILES_VARIABLE
    key = name.rpartition(".")[2]
    spellings = (key, f"{key}s", key.removesuffix("s"), FIELDS_OF_SETTINGS.get(key, key))
    field = next((each for each in spellings if each in fields), key)
    return f"'{title_of(field)}'" + f" set to {value}" * bool(value)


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
            first = {key: fields[key] for key in FIRST if key in fields}
            # The task's own fields come before the many that tune a method.
            first |= {key: field for key, field in fields.items() if key not in MethodSettings.model_fields}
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
        inner["title"] = handler.resolve_ref_schema(inner)["title"] = title_of(key)
        if key in choices:
            inner.get("items", inner)["enum"] = choices[key]


def without_blanks(value: Any) -> Any:
    """A box that was cleared stands for the default."""
    if isinstance(value, dict):
        return {key: without_blanks(each) for key, each in value.items() if each is not None and each != ""}
    if isinstance(value, list):
        return [without_blanks(each) for each in value if each is not None and each != ""]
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

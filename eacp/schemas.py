"""YAML files checked against a schema, with errors that name the key and the remedy."""

import re
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

import yaml
from pydantic import AfterValidator, BaseModel, ConfigDict, StringConstraints, ValidationError, model_validator

from eacp.errors import InputError, suggest
from eacp.textfiles import read_text


def _refuse_address(name: str) -> str:
    """Without quoting it, as it may hold a password."""
    if re.search(r"[a-z0-9]://", name):
        raise InputError("That is a web address, and eacp reads files. Download it, and name its path.")
    return name


Name = Annotated[str, StringConstraints(min_length=1), AfterValidator(_refuse_address)]


class Schema(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                hint = suggest(str(key), cls.model_fields, f"The keys are {', '.join(cls.model_fields)}.")
                raise InputError(f"Unknown key '{key}'. {hint}")
        return values


S = TypeVar("S", bound=Schema)


def validate(schema: type[S], values: dict[str, Any], source: Path | None = None) -> S:
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(part for part in problem["loc"] if isinstance(part, str) and part.isidentifier())
        if problem["type"] == "missing":
            message = f"The key '{key}' is missing. Add it."
        elif problem["type"] == "value_error":
            message = f"{key + ': ' if key else ''}{problem['ctx']['error']}"
        else:
            message = f"{key}: {problem['msg']}, not {re.sub(r'://.*', '://…', repr(problem['input']))}."
        raise InputError(f"{source}: {message}" if source else message) from error


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """Without what was left empty, at any depth."""
    nested = {key: given(value) if isinstance(value, dict) else value for key, value in flags.items()}
    return {key: value for key, value in nested.items() if value not in (None, [], {})}


class _TextLoader(yaml.SafeLoader):
    """Leaves scalars as text for the schema to read: YAML alone takes the class `no` for false, and 010 for 8."""

    yaml_implicit_resolvers: ClassVar[Any] = {  # type: ignore[misc]
        first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = []
        for key, _ in node.value:
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' appears twice", problem_mark=key.start_mark)
            seen.append(key.value)
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        values = yaml.load(read_text(path), _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: {error.problem}. Correct the YAML there.") from error
    except yaml.YAMLError as error:
        raise InputError(f"{path} holds characters that YAML forbids. Save it as plain text.") from error
    if not isinstance(values, dict):
        raise InputError(f"{path} holds no settings. Write lines of the form 'key: value'.")
    return {key: value for key, value in values.items() if value is not None}

"""YAML files checked against a schema, with errors that name the key and the remedy."""

import math
import re
import reprlib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, TypeVar, get_origin

import yaml
from pydantic import AfterValidator, BaseModel, ConfigDict, StringConstraints, ValidationError, model_validator

from eacp.data.textfiles import MOST_DEPTH, read_short_text, without_fence
from eacp.errors import InputError, suggest

MOST_YAML_BYTES, MOST_VALUES = 2**22, 120_000
# What aliases may add to a file, in characters. A value counts for some more than it has, at each level.
MOST_REPEATED, VALUE_WEIGHT = 250_000, 10
TOO_LARGE = f"it has over {MOST_VALUES:,} values, is nested more than {MOST_DEPTH} deep, or its aliases repeat too much"
# A line up to its value. Copied from a page, it may have spaces that do not break, which YAML takes for letters.
LAYOUT = re.compile(r"^[ \xa0-]*(\w+\xa0*:[ \xa0]*)?", re.MULTILINE)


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
    def _check_keys(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        for key in values:
            if key not in cls.model_fields:
                hint = suggest(str(key), cls.model_fields, f"The keys are {', '.join(cls.model_fields)}.")
                raise InputError(f"Unknown key '{key}'. {hint}")
        choices = (key for key in values if get_origin(cls.model_fields[key].annotation) is Literal)
        return values | {key: values[key].lower() for key in choices if isinstance(values[key], str)}


S = TypeVar("S", bound=Schema)


class _Brief(reprlib.Repr):
    """The start of a value, however large it is."""

    def repr_str(self, x: str, level: int) -> str:
        # Not its end, which without the start of an address could show a password.
        return repr(x if len(x) <= 60 else x[:60] + "…")

    def repr(self, x: Any) -> str:
        return self.repr1(x, 2)[:200]


def validate(schema: type[S], values: dict[str, Any], source: Path | None = None) -> S:
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(keys_of(problem))
        if problem["type"] == "missing":
            message = f"The key '{key}' is missing. Add it."
        else:
            message = f"{key}: " * bool(key) + describe_problem(problem)
        raise InputError(f"{source}: {message}" if source else message) from error


def keys_of(problem: Mapping[str, Any]) -> list[str]:
    """For one of a ValidationError's errors."""
    return [part for part in problem["loc"] if isinstance(part, str) and part.isidentifier()]


def describe_problem(problem: Mapping[str, Any]) -> str:
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    return f"{_in_plain_words(problem['type'], problem['msg'])}, not {briefly(problem['input'])}."


def briefly(value: Any) -> str:
    return re.sub(r"://.*", "://…", _Brief().repr(value))


def _in_plain_words(kind: str, message: str) -> str:
    wanted = {
        "string": "one name or path",
        "list": "a list",
        "dict": "keys with their values",
        "model": "keys with their values",
        "int": "a whole number",
        "float": "a number",
        "bool": "true or false",
        "too": "at least one value",
    }.get(kind.partition("_")[0])
    return f"this takes {wanted}" if wanted else message.replace("Input should be", "this must be")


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

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        """YAML alone lets the later of two equal keys win."""
        mapping, seen = super().compose_mapping_node(anchor), set()
        for key in (key for key, _ in mapping.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' appears twice", problem_mark=key.start_mark)
            seen.add(key.value)
        return mapping


def _check_extent(text: str) -> None:
    """Before anything is built, as a few lines of aliases or merge keys can stand for billions of values."""
    sizes: dict[str | None, float] = {}
    opened: list[tuple[str | None, float]] = []
    total = repeated = 0.0
    event: Any
    for count, event in enumerate(yaml.parse(text, _TextLoader)):
        if isinstance(event, yaml.AliasEvent):
            size = sizes.get(event.anchor, 0)  # The loader names an unknown one.
            total, repeated = total + size, repeated + size
        elif isinstance(event, yaml.NodeEvent):
            opened.append((event.anchor, total))
            sizes[event.anchor] = math.inf  # if an alias stands inside its own anchor
            # What lies deep weighs more, so that aliases cannot stack up depth either.
            total += VALUE_WEIGHT * len(opened) + len(getattr(event, "value", ""))
        if isinstance(event, yaml.ScalarEvent | yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = total - start
        if count > MOST_VALUES or len(opened) > MOST_DEPTH or repeated > MOST_REPEATED:
            raise yaml.MarkedYAMLError(problem=TOO_LARGE, problem_mark=event.start_mark)


def read_yaml(path: Path) -> dict[str, Any]:
    text = without_fence(read_short_text(path, MOST_YAML_BYTES, may_be_pipe=True))
    text = LAYOUT.sub(lambda found: found[0].replace("\xa0", " "), text)
    try:
        _check_extent(text)
        values = yaml.load(text, _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = "Use spaces, not tabs." if "'\\t'" in str(error.problem) else "Correct the YAML there."
        raise InputError(f"{path}{line}: {error.problem}. {remedy}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{path} holds characters that YAML forbids. Save it as plain text.") from error
    except (ValueError, LookupError, AttributeError) as error:
        raise InputError(f"{path}: a value does not fit its tag, such as !!int. Leave the tag out.") from error
    if not isinstance(values, dict):
        raise InputError(f"{path} holds no settings. Write lines of the form 'key: value'.")
    return {key: value for key, value in values.items() if value is not None}

"""Write the manual's reference pages from the code: commands.md, settings.md and api.md. Run it by `make reference`.

The pages hold only what the source says, so that they are the same on every machine. To change a description, change
the flag's help, the field's description or the docstring.
"""

from flows.deployments import FLOWS  # isort: skip

import ast
import inspect
import json
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, get_args

import typer.main
from pydantic import BaseModel, TypeAdapter, create_model
from pydantic.fields import FieldInfo

import eacp
from eacp.experiment.schema import Experiment
from flows.cli import app
from flows.forms.fields import Form

Row = tuple[str, ...]

NOTICE = "<!-- Written by docs/make_reference.py. Change the code, then run `make reference`. -->"
COMMANDS = """# Commands

Every command and flag. `eacp COMMAND --help` prints the same, and `eacp --version` prints the version. A flag that
several commands take in the same way is described once, under [Shared flags](#shared-flags).

The exit status is 0 when the work is done, 1 when some of it failed, and 2 for bad input. Tables go to standard output,
and progress and warnings go to standard error."""
SETTINGS = """# Settings

Every key of [an experiment file](experiments.md), and every parameter of a flow. The forms in
[Prefect's dashboard](team.md) have the same fields. A key with a dot lies in a section: `ecp.beta` is `beta` under
`ecp:`. In an experiment file, a list of one value may be written as that value.

A flag of `eacp run` overrides the file. For a key without a flag, use `--set KEY=VALUE`, as in
`--set raps.penalty=0.1`. `eacp predict`, `calibrate` and `monitor` take `--set` too, for the settings of a method."""
API = """# Python reference

Every name in `eacp.__all__`, with its public members. [Python](python.md) shows how to use them."""

# A key's flag is its last word, in the singular. These are the exceptions.
ODD_FLAGS = {"studies": "--study", "stream.data": "--stream", "triage.confidence": "--error-confidence"}
TYPES = {"string": "text", "integer": "whole number", "number": "number", "boolean": "switch", "object": "mapping"}
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def prose(text: str | None) -> str:
    """Help or a docstring as one line of Markdown."""
    line = re.sub(r"'(eacp [^']+)'", r"`\1`", " ".join((text or "").replace("``", "`").split()))
    return re.sub(r"`[^`]*`|[*<]", lambda found: found[0] if len(found[0]) > 1 else "\\" + found[0], line)


def table(heads: Row, rows: Sequence[Row]) -> str:
    lines = ("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in (heads, *rows))
    return "\n".join([next(lines), "|---" * len(heads) + "|", *lines]) if rows else ""


def paragraph(text: str) -> str:
    return textwrap.fill(text, 120, break_long_words=False, break_on_hyphens=False)


def listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in dict.fromkeys(names))


def link(heading: str) -> str:
    return f"[`{heading}`](#{re.sub(r'[^a-z0-9_ -]', '', heading.lower()).replace(' ', '-')})"


def commands_of(command: Any, name: str = "eacp") -> dict[str, Any]:
    if not hasattr(command, "commands"):
        return {name: command}
    inner = (commands_of(each, f"{name} {word}") for word, each in command.commands.items())
    return {name: each for found in inner for name, each in found.items()}


def is_argument(parameter: Any) -> bool:
    return parameter.param_type_name == "argument"


def spelling(parameter: Any) -> str:
    if is_argument(parameter):
        return parameter.metavar or parameter.name.upper()
    flags = ", ".join([*parameter.opts, *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {parameter.metavar or parameter.name.upper()}"


def flag_row(parameter: Any) -> Row:
    """A default that is worked out later stands in the help, as [default: ...]."""
    meaning, _, default = (parameter.help or "").partition("[default: ")
    if not default and parameter.default is not None and parameter.default is not False:
        default = str(parameter.default)
    default = "required" if parameter.required else prose(default.removesuffix("]"))
    return f"`{spelling(parameter)}`", prose(meaning), default


def commands_page() -> Iterator[str]:
    commands, heads = commands_of(typer.main.get_command(app)), ("Argument or flag", "Meaning", "Default")
    takers = defaultdict(list)
    for name, command in commands.items():
        for parameter in command.params:
            if not is_argument(parameter):
                takers[flag_row(parameter)].append(name.removeprefix("eacp "))
    shared = {row: names for row, names in takers.items() if len(names) > 1}

    yield COMMANDS
    yield table(("Command", "What it does"), [(link(name), prose(each.help)) for name, each in commands.items()])
    for name, command in commands.items():
        needed = [spelling(each) for each in command.params if each.required or is_argument(each)]
        yield f"## {name}"
        yield f"`{' '.join([name, *needed])}`"
        yield table(heads, [row for row in map(flag_row, command.params) if row not in shared])
        if others := listed(each.opts[0] for each in command.params if flag_row(each) in shared):
            yield paragraph(f"[Shared flags](#shared-flags): {others}.")
    yield "## Shared flags"
    rows = sorted((*row, ", ".join(names)) for row, names in shared.items())
    yield table(("Flag", *heads[1:], "Commands"), rows)


def section_in(field: FieldInfo) -> type[BaseModel] | None:
    """The schema that a field holds: alone, in a list, or as an option."""
    kinds = (field.annotation, *get_args(field.annotation))
    return next((kind for kind in kinds if inspect.isclass(kind) and issubclass(kind, BaseModel)), None)


def in_words(schema: dict[str, Any]) -> str:
    """What a JSON schema accepts."""
    if "anyOf" in schema:
        rest = {key: value for key, value in schema.items() if key != "anyOf"}
        return " or ".join(in_words(each | rest) for each in schema["anyOf"] if each.get("type") != "null")
    if "enum" in schema:
        return listed(schema["enum"])
    if schema.get("type") == "array":
        return f"list: {in_words(schema['items'])}"
    bounds = ", ".join(f"{sign} {schema[key]:g}" for key, sign in BOUNDS.items() if key in schema)
    return f"{TYPES.get(schema.get('type', ''), 'any')} {bounds}".strip()


def field_row(key: str, field: FieldInfo) -> Row:
    limits = [each for each in field.metadata if not isinstance(each, Form)]
    schema = TypeAdapter(Annotated[(field.annotation, None, *limits)]).json_schema()
    schema |= field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}
    if field.is_required():
        default = "required"
    elif (value := field.get_default(call_default_factory=True)) in (None, [], {}):
        default = ""
    else:
        default = "`" + json.dumps(value, default=str).replace('"', "") + "`"
    return f"`{key}`", prose(field.description), in_words(schema), default


def sections_of(fields: dict[str, FieldInfo], prefix: str = "") -> Iterator[tuple[str, str, list[Row]]]:
    """Each section's name, description and keys. The keys outside any section come first, with no name."""
    inner = {key: section for key, field in fields.items() if (section := section_in(field))}
    yield "", "", [field_row(prefix + key, field) for key, field in fields.items() if key not in inner]
    for key, section in inner.items():
        about = prose(fields[key].description or section.__doc__)
        about += " It is a list, and each item has these keys." * (fields[key].annotation == list[section])
        for name, own, rows in sections_of(section.model_fields, f"{prefix}{key}."):
            yield name or prefix + key, own or about, rows


def flag_of(key: str, flags: set[str]) -> str:
    word = "--" + key.rpartition(".")[2].replace("_", "-")
    candidates = [ODD_FLAGS[key]] if key in ODD_FLAGS else [word, word.removesuffix("s")]
    return listed(flag for flag in candidates if flag in flags and not key.startswith("also."))


def flow_parameters(flow: Any) -> dict[str, FieldInfo]:
    parameters = inspect.signature(flow.fn).parameters.items()
    fields: dict[str, Any] = {
        name: (each.annotation, ... if each.default is each.empty else each.default) for name, each in parameters
    }
    return create_model("Parameters", **fields).model_fields


def settings_page() -> Iterator[str]:
    heads = ("Key", "Meaning", "Takes", "Default")
    flags = {flag for each in commands_of(typer.main.get_command(app))["eacp run"].params for flag in each.opts}
    first_seen: dict[Row, str] = {}

    yield SETTINGS
    yield "## The experiment file"
    for name, about, rows in sections_of(Experiment.model_fields):
        yield from (f"### Section {name}", paragraph(about)) if name else ()
        yield table((*heads, "Flag"), [(*row, flag_of(row[0].strip("`"), flags)) for row in rows])
        first_seen |= dict.fromkeys(rows, "[the experiment file](#the-experiment-file)")

    def keys(fields: dict[str, FieldInfo], place: str) -> Iterator[str]:
        """A table of those that are new, and the mere names of those that the page has described."""
        own, repeated = [], defaultdict(list)
        for name, _, rows in sections_of(fields):
            is_whole = name and all(row in first_seen for row in rows)
            for row in rows:
                if row in first_seen:
                    repeated[first_seen[row]].append(f"{name}.*" if is_whole else row[0].strip("`"))
                else:
                    own.append(row)
        first_seen.update(dict.fromkeys(own, place))
        yield table(heads, own)
        yield from (paragraph(f"As in {where}: {listed(names)}.") for where, names in repeated.items())

    yield "## The flows"
    for name, flow in FLOWS.items():
        fields = flow_parameters(flow)
        sections = {key: section for key, field in fields.items() if (section := section_in(field))}
        yield f"### {name}"
        yield paragraph(prose(flow.description) + " It has no parameters." * (not fields))
        yield from keys({key: field for key, field in fields.items() if key not in sections}, link(name))
        for key, section in sections.items():
            hidden = [each for form in fields[key].metadata if isinstance(form, Form) for each in form.hidden]
            if section is Experiment:
                but = f", except {listed(hidden)}" * bool(hidden)
                yield f"Its parameter `{key}` has the keys of [the experiment file](#the-experiment-file){but}."
            else:
                yield f"Its parameter `{key}` has these keys."
                shown = {key: field for key, field in section.model_fields.items() if key not in hidden}
                yield from keys(shown, link(name))


def signature(function: Any) -> str:
    """From the source, as the way that a type prints depends on the versions of Python and NumPy."""
    node: Any = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    returned = ast.unparse(node.returns).strip("'") if node.returns else "None"
    return f"{bare}" + f" -> {returned}" * (returned not in ("None", "Any"))


def docstring(thing: Any) -> Iterator[str]:
    """Its paragraphs, with Args and Attributes as tables, and without its doctests."""
    for part in inspect.cleandoc(thing.__doc__ or "").split("\n\n"):
        title, _, body = part.partition("\n")
        if title in ("Args:", "Attributes:"):
            entries = re.findall(r"^    (\S[^:]*): (.*(?:\n     .*)*)", body, re.MULTILINE)
            heads = ("Argument" if title == "Args:" else "Attribute", "Meaning")
            yield table(heads, [(listed(names.split(", ")), prose(text)) for names, text in entries])
        elif not part.startswith(">>>"):
            yield paragraph(prose(part))


def api_page() -> Iterator[str]:
    public = {name: getattr(eacp, name) for name in sorted(eacp.__all__, key=lambda name: (name[0].isupper(), name))}
    yield API
    yield table(("Name", "What it is"), [(link(name), prose(next(docstring(each)))) for name, each in public.items()])
    for name, thing in public.items():
        yield f"## {name}"
        if inspect.isfunction(thing):
            yield f"`eacp.{name}{signature(thing)}`"
        elif issubclass(thing, Exception):
            yield f"A subclass of {listed(base.__name__ for base in thing.__bases__)}."
        elif "Args:" in thing.__doc__:  # The other classes are not made by their users.
            yield f"`eacp.{name}{signature(thing.__init__)}`"
        yield from docstring(thing)
        members = {key: each for key, each in vars(thing).items() if not key.startswith("_")}
        properties = {key: each for key, each in members.items() if isinstance(each, property | cached_property)}
        yield table(("Property", "Meaning"), [(f"`{key}`", prose(each.__doc__)) for key, each in properties.items()])
        for key, member in members.items():
            if inspect.isfunction(member):
                yield from (f"### {name}.{key}", f"`{key}{signature(member)}`", *docstring(member))


def pages() -> dict[str, str]:
    parts = {"commands.md": commands_page(), "settings.md": settings_page(), "api.md": api_page()}
    return {name: "\n\n".join([NOTICE, *filter(None, each)]) + "\n" for name, each in parts.items()}


if __name__ == "__main__":
    for file, text in pages().items():
        Path(__file__).with_name(file).write_text(text, encoding="utf-8", newline="\n")

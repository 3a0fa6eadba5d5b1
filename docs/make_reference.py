"""Write the manual's reference pages from the code: commands.md, settings.md and api.md. Run it by `make reference`.

The pages hold only what the source says, so that they are the same on every machine. To change a description, change
the flag's help, the field's description or the docstring.
"""

from flows.deployments import FLOWS  # isort: skip

import inspect
import json
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer.main
from pydantic import BaseModel, create_model
from pydantic.fields import FieldInfo

import eacp
from eacp.experiment.schema import Experiment
from flows.cli import app

NOTICE = "<!-- Written by docs/make_reference.py. Change the code, then run `make reference`. -->"
COMMANDS_INTRO = """# Commands

Every command, and each flag once. `eacp COMMAND --help` lists all that one command takes, and `eacp --version` prints
the version.

The exit status is 0 when the work is done, 1 when some of it failed, and 2 for bad input. Tables go to standard output,
and progress and warnings go to standard error."""
SETTINGS_INTRO = """# Settings

Every key of [an experiment file](experiments.md), with its flag if it has one. A flag overrides the file, and
`--set raps.penalty=0.1` sets any key. `ecp.beta` is `beta` under `ecp:`, and a list of one value may be written as that
value. To give a list by flags, repeat the flag. A switch is off unless its default is given."""
FLOWS_INTRO = """## The flows

The forms in [Prefect's dashboard](team.md) have the keys above that apply, and those below. A key that is only named
here means what [the command's flag or argument](commands.md) does."""
API_INTRO = """# Python reference

Every name in `eacp.__all__`, with its public members. [Python](python.md) shows how to use them, and the docstrings
describe each argument: try `help(eacp.Calibration.predict)`."""

# A key's flag is its last word, in the singular. These are the exceptions.
ODD_FLAGS = {"studies": "--study", "stream.data": "--stream", "triage.confidence": "--error-confidence"}


def prose(text: str | None) -> str:
    """Help or a docstring as one line of Markdown."""
    line = re.sub(r"'(eacp [^']+)'", r"`\1`", " ".join((text or "").replace("``", "`").split()))
    return re.sub(r"`[^`]*`|[*<]", lambda found: found[0] if len(found[0]) > 1 else "\\" + found[0], line)


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 120, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def bullets(items: Iterable[str]) -> str:
    return "\n".join(paragraph(f"- {item}", "  ") for item in items)


def listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in dict.fromkeys(names))


def commands_of(command: Any, name: str = "eacp") -> dict[str, Any]:
    if not hasattr(command, "commands"):
        return {name: command}
    inner = (commands_of(each, f"{name} {word}") for word, each in command.commands.items())
    return {name: each for found in inner for name, each in found.items()}


COMMANDS = commands_of(typer.main.get_command(app))


def flags_of(command: Any) -> list[Any]:
    return [each for each in command.params if each.param_type_name != "argument"]


def arguments_of(command: Any) -> list[Any]:
    return [each for each in command.params if each.param_type_name == "argument"]


def argument_name(argument: Any) -> str:
    return argument.metavar or argument.name.upper()


def help_of(parameter: Any) -> str:
    """A default that is worked out later stands in the help, as [default: ...]."""
    meaning, _, default = (parameter.help or "").partition("[default: ")
    if not default and parameter.default is not None and parameter.default is not False:
        default = str(parameter.default)
    return prose(meaning) + f" Default: {prose(default.removesuffix(']'))}." * bool(default)


def flag_item(flag: Any) -> str:
    spelling = ", ".join([*flag.opts, *flag.secondary_opts]) + f" {flag.metavar}" * bool(flag.metavar)
    return f"`{spelling}`: {help_of(flag)}"


def usage(name: str, command: Any) -> str:
    needed = [f"{each.opts[0]} {each.metavar}" for each in flags_of(command) if each.required]
    return " ".join([name, *map(argument_name, arguments_of(command)), *needed])


def commands_page() -> Iterator[str]:
    of_settings = {flag_of(key) for key in keys_of(Experiment.model_fields)}
    in_settings = {flag_item(each): each.opts[0] for each in flags_of(COMMANDS["eacp run"])}
    in_settings = {item: flag for item, flag in in_settings.items() if flag in of_settings}
    takers = defaultdict(list)
    for name, command in COMMANDS.items():
        for item in map(flag_item, flags_of(command)):
            takers[item].append(name.removeprefix("eacp "))

    yield COMMANDS_INTRO
    for name, command in COMMANDS.items():
        yield f"## {name}"
        line = usage(name, command)
        yield paragraph(f"`{line}`: " * (line != name) + prose(command.help))
        items = map(flag_item, flags_of(command))
        own = [item for item in items if len(takers[item]) == 1 and item not in in_settings]
        yield bullets([*(f"`{argument_name(each)}`: {help_of(each)}" for each in arguments_of(command)), *own])
        if name == "eacp run":
            yield "It also takes every flag in [Settings](settings.md)."

    yield "## Shared flags"
    shared = defaultdict(list)
    for item, names in takers.items():
        if len(names) > 1:
            shared["most commands" if len(names) > len(COMMANDS) / 2 else listed(names)].append(item)
    for names, items in shared.items():
        yield f"Of {names}:"
        settings = listed(in_settings[item] for item in items if item in in_settings)
        described = [item for item in items if item not in in_settings]
        yield bullets(described + [f"{settings}: see [Settings](settings.md)."] * bool(settings))


def section_in(field: FieldInfo) -> type[BaseModel] | None:
    """The schema that a field holds: alone, in a list, or as an option."""
    kinds = (field.annotation, *get_args(field.annotation))
    return next((kind for kind in kinds if inspect.isclass(kind) and issubclass(kind, BaseModel)), None)


def keys_of(fields: dict[str, FieldInfo], prefix: str = "") -> dict[str, FieldInfo]:
    """The fields by their dotted names, with those of the sections in place of the sections."""
    keys = {}
    for key, field in fields.items():
        section = section_in(field)
        keys |= keys_of(section.model_fields, f"{prefix}{key}.") if section else {prefix + key: field}
    return keys


def flag_of(key: str) -> str | None:
    flags = {each.opts[0] for each in flags_of(COMMANDS["eacp run"])}
    word = "--" + key.rpartition(".")[2].replace("_", "-")
    candidates = [ODD_FLAGS[key]] if key in ODD_FLAGS else [word, word.removesuffix("s")]
    return next((flag for flag in candidates if flag in flags and not key.startswith("also.")), None)


def choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for inner in get_args(annotation) for choice in choices(inner)]


def key_item(key: str, field: FieldInfo, flag: str | None = None) -> str:
    words = [f"{listed(filter(None, [key, flag]))}:", prose(field.description)]
    if allowed := choices(field.annotation):
        words.append(f"Takes {listed(allowed)}.")
    if field.is_required():
        words.append("Required.")
    elif (default := field.get_default(call_default_factory=True)) not in (None, [], {}) and default is not False:
        words.append("Default: `" + json.dumps(default, default=str).replace('"', "") + "`.")
    return " ".join(words)


def flow_keys(flow: Any) -> dict[str, FieldInfo]:
    """Its parameters, or the keys of the one that holds all its settings."""
    parameters = inspect.signature(flow.fn).parameters.items()
    annotated: dict[str, Any] = {
        name: (each.annotation, ... if each.default is each.empty else each.default) for name, each in parameters
    }
    return keys_of(create_model("Parameters", **annotated).model_fields)


def settings_page() -> Iterator[str]:
    keys = keys_of(Experiment.model_fields)
    yield SETTINGS_INTRO
    yield "## The experiment file"
    yield bullets(key_item(key, field, flag_of(key)) for key, field in keys.items() if "." not in key)
    for name, field in Experiment.model_fields.items():
        if section := section_in(field):
            yield f"### Section {name}"
            yield paragraph(
                prose(field.description or section.__doc__) + " A list." * (field.annotation == list[section])
            )
            yield bullets(key_item(key, keys[key], flag_of(key)) for key in keys if key.startswith(f"{name}."))

    yield FLOWS_INTRO
    seen = set()
    for name, flow in FLOWS.items():
        fields = flow_keys(flow)
        holder = listed(key.partition(".")[0] for key in fields if "." in key)
        own = {key.split(".", 1)[-1]: field for key, field in fields.items() if key.partition(".")[2] not in keys}
        items = {key: key_item(key, field) for key, field in own.items()}
        of_command = {each.name for each in getattr(COMMANDS.get(f"eacp {name}"), "params", [])}
        named = [key for key, item in items.items() if key in of_command or item in seen]
        seen |= set(items.values())
        about = f"**{name}**" + f" (parameter {holder})" * bool(holder) + f": {prose(flow.description)}"
        yield paragraph(about + f" Takes {listed(named)}." * bool(named))
        yield bullets(item for key, item in items.items() if key not in named)


def signature(function: Any) -> str:
    """Without types, as the way that one prints depends on the versions of Python and NumPy."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def summary(thing: Any) -> str:
    return prose(inspect.cleandoc(thing.__doc__ or "").split("\n\n")[0])


def members(thing: Any) -> Iterator[str]:
    """The attributes that its docstring lists, then its properties and methods."""
    attributes = inspect.cleandoc(thing.__doc__).partition("Attributes:\n")[2].split("\n\n")[0]
    for names, text in re.findall(r"^    (\S[^:]*): (.*(?:\n     .*)*)", attributes, re.MULTILINE):
        yield f"{listed(names.split(', '))}: {prose(text)}"
    public = {key: each for key, each in vars(thing).items() if not key.startswith("_")}
    yield from (
        f"`{key}`: {summary(each)}" for key, each in public.items() if isinstance(each, property | cached_property)
    )
    yield from (
        f"`{key}{signature(each)}`: {summary(each)}" for key, each in public.items() if inspect.isfunction(each)
    )


def api_page() -> Iterator[str]:
    public = {name: getattr(eacp, name) for name in sorted(eacp.__all__)}
    functions = {name: each for name, each in public.items() if inspect.isfunction(each)}
    errors = {name: each for name, each in public.items() if name not in functions and issubclass(each, Exception)}
    yield API_INTRO
    yield "## Functions"
    yield bullets(f"`{name}{signature(each)}`: {summary(each)}" for name, each in functions.items())
    for name, thing in public.items():
        if name not in functions | errors:
            yield f"## {name}"
            if "Args:" in thing.__doc__:  # The other classes are not made by their users.
                yield f"`{name}{signature(thing.__init__)}`"
            yield paragraph(summary(thing))
            yield bullets(members(thing))
    yield "## Errors and warnings"
    bases = {name: ", ".join(base.__name__ for base in each.__bases__) for name, each in errors.items()}
    yield bullets(f"`{name}({bases[name]})`: {summary(each)}" for name, each in errors.items())


def pages() -> dict[str, str]:
    parts = {"commands.md": commands_page(), "settings.md": settings_page(), "api.md": api_page()}
    return {name: "\n\n".join([NOTICE, *filter(None, each)]) + "\n" for name, each in parts.items()}


if __name__ == "__main__":
    for file, text in pages().items():
        Path(__file__).with_name(file).write_text(text, encoding="utf-8", newline="\n")

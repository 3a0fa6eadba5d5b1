"""Models under names of the user's choosing, and those that are known only by their saved outputs.

A model is written as a name, as NAME=FOLDER, or as an ``ModelEntry``. Each comes down to names in ``models``, what they
stand for in ``locations``, and groups in ``also``.
"""

import os
import re
from collections.abc import Container
from contextlib import suppress
from pathlib import Path
from typing import Any

from eacp.data.schemas import Name, Schema, briefly, validate
from eacp.errors import InputError
from eacp.inference.cached.references import NO_MODEL
from eacp.models.names import CHECKPOINT_SUFFIXES, parse_model
from eacp.models.sources import PACKAGES

Settings = dict[str, Any]

DATA_KEYS = ("calibration", "shifts")
MODEL_FILES = (".yaml", ".yml")
# Lightning's checkpoints have = in their names, but only after an architecture.
NAMED = re.compile(r"([^=:@/\\]*)=(.*)", re.DOTALL)

IN_FOLDERS = (
    "Keep each model's outputs in a folder of its own, under the same names: eacp run "
    "--model forest=outputs/forest --model linear=outputs/linear --calibration calibration.npz --shift night.npz"
)
IN_A_FILE = "models: [{name: forest, calibration: forest-clean.npz, shifts: [forest-night.npz]}, …]"
BOTH_WAYS = f"{IN_FOLDERS}\nOr give each its own files, in an experiment file: {IN_A_FILE}"


class ModelEntry(Schema):
    name: Name
    folder: Name | None = None
    model: Name | None = None
    calibration: Any = None
    shifts: Any = None


def is_network(located: str) -> bool:
    """Whether it is written as one, be it rightly or not."""
    if re.search("[:@]", located) or located.lower().endswith((*MODEL_FILES, *CHECKPOINT_SUFFIXES)):
        return True
    with suppress(InputError):
        return bool(parse_model(located))
    return False


def folder_of(located: str, calibration: str, start: Path = Path()) -> Path | None:
    """A folder that is called like a network counts only if the calibration is in it, and not beside it."""
    folder = (start / os.path.expanduser(located)).absolute()  # noqa: PTH111 (Path's raises on an unknown user)
    if located == NO_MODEL or not os.path.isdir(folder):  # noqa: PTH112 (Path's raises on a long name)
        return None
    if Path(located).is_absolute() or not is_network(located):
        return folder
    return folder if file_in(folder, calibration) and not (start / calibration).exists() else None


def file_in(folder: Path, name: str) -> Path | None:
    """The ending may be left out, so that one model can have night.npz and another night.csv."""
    path = folder / name
    if Path(name).is_absolute() or not os.path.isdir(path.parent):  # noqa: PTH112
        return None
    if os.path.lexists(path) and not path.is_dir():
        return path
    found = sorted(each for each in path.parent.glob("*.*") if each.stem == path.name and each.is_file())
    if len(found) > 1:
        raise InputError(f"'{name}' could be {found[0]} or {found[1].name}. Add the ending.")
    return found[0] if found else None


def spell_out(values: Settings) -> Settings:
    """The settings of an experiment, with its models as plain names."""
    also = values.get("also") or []
    if not isinstance(also, list) or not all(isinstance(group, dict) and group.get("models") for group in also):
        raise InputError(
            "'also' lists groups, each with its models, calibration and shifts; for saved outputs any name will do. "
            f"Or write {IN_A_FILE}"
        )
    first, *rest = (group for each in (values, *also) for group in _groups(each, _locations(values)))
    return first | {"also": rest} if rest else first


def entries_of(models: Any, known: Container[str] = ()) -> list[Settings]:
    """What is known, by having a location, is a name already, whatever it looks like."""
    by_name: dict[str, Settings] = {}
    for item in models if isinstance(models, list | tuple) else [] if models is None else [models]:
        entry = _split(item.strip(), known) if isinstance(item, str) else _read_entry(item)
        if by_name.setdefault(entry["name"], entry) != entry:
            raise InputError(f"Two models are called '{entry['name']}'. Give each a name of its own.")
    return list(by_name.values())


def _split(typed: str, known: Container[str]) -> Settings:
    if typed in known or os.path.lexists(typed):
        return {"name": typed}
    name, _, folder = typed.partition(":")
    if name.lower() not in PACKAGES and os.path.isdir(folder):  # noqa: PTH112
        raise InputError(f"A folder of saved outputs gets its name with an equals sign: {name}={folder}")
    found = NAMED.fullmatch(typed)
    if not found or (typed.lower().endswith(MODEL_FILES) and not os.path.lexists(found[2])):
        return {"name": typed}
    if not (found[1].strip() and found[2].strip()):
        raise InputError(f"The model '{typed}' lacks a name or a folder. Write it as in forest=outputs/forest")
    return {"name": found[1].strip(), "model": found[2].strip()}


def _read_entry(item: Any) -> Settings:
    try:
        entry = validate(ModelEntry, item)
    except InputError as error:
        raise InputError(f"{error} A model is a name, NAME=FOLDER, or as in {IN_A_FILE}") from error
    if entry.folder and entry.model:
        raise InputError(f"The model {entry.name} has both a 'folder' and a 'model'. Keep one.")
    own, place = entry.model_dump(include={*DATA_KEYS}, exclude_none=True), entry.folder or entry.model
    # Under the name of one of the paper's networks, saved outputs are still no reason to download it.
    if not place and own and re.fullmatch(r"[\w-]+", entry.name) and is_network(entry.name):
        place = NO_MODEL
    return {"name": entry.name} | ({"model": place} if place not in (None, entry.name) else {}) | own


def _groups(values: Settings, known: Settings) -> list[Settings]:
    """The models that share the data, and then each that has its own. The first group keeps all other settings."""
    entries = entries_of(values.get("models"), known | _locations(values))
    shared = [entry for entry in entries if not entry.keys() & {*DATA_KEYS}]
    groups = [_group(shared, values)] if shared or not entries else []
    for entry in (entry for entry in entries if entry not in shared):
        groups.append(_group([entry], values | entry))
        if missing := [key for key in DATA_KEYS if not groups[-1].get(key)]:
            raise InputError(f"The model {entry['name']} has no '{missing[0]}'. Write it as in {IN_A_FILE}")
    return [values | groups[0], *groups[1:]]


def _group(entries: list[Settings], values: Settings) -> Settings:
    group = {key: values[key] for key in DATA_KEYS if key in values}
    locations = _locations(values) | {entry["name"]: entry["model"] for entry in entries if "model" in entry}
    if isinstance(calibration := group.get("calibration"), list | dict):
        raise InputError(
            f"'calibration' takes one data set, not {briefly(calibration)}. For several models, write {IN_A_FILE}"
        )
    if isinstance(shifts := group.get("shifts"), dict):
        if not all(isinstance(path, str) for path in shifts.values()):
            raise InputError(f"'shifts' lists data, or names it as in {{night: night.npz}}. Or write {IN_A_FILE}")
        locations, group["shifts"] = locations | shifts, list(shifts)
    named = {"models": [entry["name"] for entry in entries], "locations": locations}
    return group | {key: value for key, value in named.items() if value}


def _locations(settings: Settings) -> Settings:
    locations = settings.get("locations", {})
    if not isinstance(locations, dict) or not all(isinstance(path, str) for path in locations.values()):
        raise InputError("'locations' gives each name one path, as in {night: /data/night, forest: outputs/forest}.")
    return locations

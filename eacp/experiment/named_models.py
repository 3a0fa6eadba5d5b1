"""Models under names of the user's choosing, and those that are known only by their saved outputs.

Every spelling comes down to names in ``models``, what they stand for in ``locations``, and groups in ``also``.
"""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from eacp.data.schemas import briefly
from eacp.errors import InputError, suggest
from eacp.inference.cached.references import NO_MODEL
from eacp.models.names import CHECKPOINT_SUFFIXES, parse_model
from eacp.models.sources import PACKAGES

Settings = dict[str, Any]

DATA_KEYS = ("calibration", "shifts")
ENTRY_KEYS = ("name", "folder", "model", *DATA_KEYS)
MODEL_FILES = (".yaml", ".yml")
# Lightning's checkpoints have = in their names, but only after an architecture.
NAMED = re.compile(r"([^=:@/\\]*)=(.*)", re.DOTALL)

IN_FOLDERS = (
    "Keep each model's outputs in a folder of its own, under the same names: eacp run "
    "--model forest=outputs/forest --model linear=outputs/linear --calibration calibration.npz --shift night.npz"
)
IN_A_FILE = "models: [{name: forest, calibration: forest-clean.npz, shifts: [forest-night.npz]}, …]"
BOTH_WAYS = f"{IN_FOLDERS}\nOr give each its own files, in an experiment file: {IN_A_FILE}"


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
    if isinstance(values.get("also"), dict):
        values = values | {"also": [values["also"]]}
    also, entries = values.get("also") or [], entries_of(values.get("models"))
    if not isinstance(also, list) or not all(isinstance(group, dict) for group in also):
        raise InputError(f"'also' lists groups with their models, calibration and shifts. Or write {IN_A_FILE}")
    locations = _locations(values)
    groups = _groups(values, entries, locations)
    for group in also:
        if not (named := entries_of(group.get("models"))):
            raise InputError(
                "Each group in 'also' needs its models. For saved outputs any name will do, as in "
                "{models: [forest], calibration: forest-clean.npz, shifts: [forest-night.npz]}"
            )
        groups += _groups(group, named, locations)
    first, *rest = groups
    first = first | {"models": []} if "models" in first and not entries else first
    if not (entries or first.keys() & {*DATA_KEYS, "stream"}) and rest:
        first, *rest = [_merged(first, rest[0]), *rest[1:]]
    return first | {"also": rest} if rest else first


def entries_of(models: Any) -> list[Settings]:
    """Each with its name, and whichever other ENTRY_KEYS it has."""
    if models is None:
        return []
    is_listed = isinstance(models, list | tuple)
    entries = [entry for each in (models if is_listed else [models]) for entry in _entries(each)]
    by_name: dict[str, Settings] = {}
    for entry in entries:
        if by_name.setdefault(entry["name"], entry) != entry:
            raise InputError(f"Two models are called '{entry['name']}'. Give each a name of its own.")
    return list(by_name.values())


def _entries(item: Any) -> list[Settings]:
    if isinstance(item, str):
        return [_split(item.strip())]
    if not isinstance(item, dict) or not item:
        raise InputError(f"A model is a name, NAME=FOLDER or a mapping, not {briefly(item)}. Write {IN_A_FILE}")
    if item.keys() & {"name", *DATA_KEYS} or item.keys() <= {*ENTRY_KEYS}:
        return [_checked(item)]
    return [
        _checked({"name": name} | (each if isinstance(each, dict) else {"model": each})) for name, each in item.items()
    ]


def _split(typed: str) -> Settings:
    name, _, folder = typed.partition(":")
    if name.lower() not in PACKAGES and folder and os.path.isdir(folder) and not os.path.lexists(typed):  # noqa: PTH112
        raise InputError(f"A folder of saved outputs gets its name with an equals sign: {name}={folder}")
    found = NAMED.fullmatch(typed)
    if not found or os.path.lexists(typed) or (typed.lower().endswith(MODEL_FILES) and not os.path.lexists(found[2])):
        return {"name": typed}
    if not (found[1].strip() and found[2].strip()):
        raise InputError(f"The model '{typed}' lacks a name or a folder. Write it as in forest=outputs/forest")
    return {"name": found[1].strip(), "model": found[2].strip()}


def _checked(entry: Settings) -> Settings:
    for key in entry:
        if key not in ENTRY_KEYS:
            hint = suggest(str(key), ENTRY_KEYS, f"Its keys are {', '.join(ENTRY_KEYS)}.")
            raise InputError(f"A model has no key '{key}'. {hint} Write it as in {IN_A_FILE}")
    places = [entry[key] for key in ("folder", "model") if key in entry]
    name: Any = entry.get("name", places[0] if places else None)
    if len(places) > 1 or not all(isinstance(each, str) and each.strip() for each in (name, *places)):
        raise InputError(f"Each model needs a name, and takes one folder or files of its own. Write {IN_A_FILE}")
    own = {key: entry[key] for key in DATA_KEYS if key in entry}
    # Under the name of one of the paper's networks, saved outputs are still no reason to download it.
    if not places and own and re.fullmatch(r"[\w-]+", name) and is_network(name):
        places = [NO_MODEL]
    return {"name": name.strip()} | ({"model": places[0]} if places and places[0] != name else {}) | own


def _groups(values: Settings, entries: list[Settings], known: Settings) -> list[Settings]:
    """The models that share the data, and then each that has its own. The first group keeps all other settings."""
    # What has a location is a name already, whatever it looks like.
    entries = [{"name": typed} if (typed := f"{e['name']}={e.get('model')}") in known else e for e in entries]
    shared = [entry for entry in entries if not entry.keys() & {*DATA_KEYS}]
    groups = [_group(shared, values)] if shared or not entries else []
    for entry in (entry for entry in entries if entry not in shared):
        groups.append(_group([entry], values | entry))
        if missing := [key for key in DATA_KEYS if not groups[-1].get(key)]:
            raise InputError(f"The model {entry['name']} has no '{missing[0]}'. Write it as in {IN_A_FILE}")
    own = {"locations": _locations(values)}
    return [_merged(values, groups[0]), *(_merged(own, group) for group in groups[1:])]


def _group(entries: list[Settings], data: Settings) -> Settings:
    group = {key: data[key] for key in DATA_KEYS if key in data}
    locations = {entry["name"]: entry["model"] for entry in entries if "model" in entry}
    if isinstance(group.get("calibration"), list | dict):
        raise InputError(
            f"'calibration' takes one data set, not {briefly(group['calibration'])}. "
            f"For several models, write {IN_A_FILE}"
        )
    shifts = [group["shifts"]] if isinstance(group.get("shifts"), dict) else group.get("shifts")
    if isinstance(shifts, list) and (named := [each for each in shifts if isinstance(each, dict)]):
        if not all(isinstance(path, str) for each in named for path in each.values()):
            raise InputError(f"'shifts' lists data, or names it as in {{night: night.npz}}. Or write {IN_A_FILE}")
        locations |= {name: path for each in named for name, path in each.items()}
        group["shifts"] = [name for each in shifts for name in (each if isinstance(each, dict) else [each])]
    names = {"models": [entry["name"] for entry in entries]} if entries else {}
    return group | names | ({"locations": locations} if locations else {})


def _merged(settings: Settings, group: Settings) -> Settings:
    locations = _locations(settings) | _locations(group)
    return settings | group | ({"locations": locations} if locations else {})


def _locations(settings: Settings) -> Settings:
    locations = settings.get("locations", {})
    if not isinstance(locations, dict) or not all(isinstance(path, str) for path in locations.values()):
        raise InputError("'locations' gives each name one path, as in {night: /data/night, forest: outputs/forest}.")
    return locations

"""Experiments from a file or a preset, and the flags that override it."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from eacp.data.catalogue import CATALOGUE
from eacp.data.names import parse_data
from eacp.data.schemas import Name, Schema, given, read_yaml, validate
from eacp.data.streams import place_of
from eacp.data.textfiles import MOST_DEPTH
from eacp.errors import InputError
from eacp.models.names import anchor_model
from flows.experiment import Experiment, Several
from flows.presets import find_file

SUBJECTS = ("models", "calibration", "shifts", "stream")
# Two lists may share a file, but a few levels of that stand for millions of runs.
MOST_VISITS = 16
Settings = dict[str, Any]


class Collection(Schema):
    """A file that stands for several others, which run one after another."""

    include: Several[Name]


def load_experiments(named: str | Path | None, flags: Settings, read: list[Path] | None = None) -> list[Experiment]:
    """Paths in a file start from its folder, and paths in flags from the working directory.

    Args:
        read: Receives the files that were read, the included ones too.
    """
    if not named:
        return [_load(None, {}, given(flags))]
    visits: Counter[Path] = Counter()
    files = list(_follow_includes(str(named), (), visits))
    if read is not None:
        read.extend(visits)
    return [_load(file, in_file, given(flags)) for file, in_file in files]


def _follow_includes(name: str, inside: tuple[Path, ...], visits: Counter[Path]) -> Iterator[tuple[Path, Settings]]:
    file = find_file(name, inside[-1].parent if inside else Path())
    if (real := file.resolve()) in inside:
        raise InputError(f"{file} includes itself. Remove it from 'include'.")
    if len(inside) > MOST_DEPTH:
        raise InputError(f"The includes of {inside[0]} are nested more than {MOST_DEPTH} deep. List them in one file.")
    visits[real] += 1
    if visits[real] > MOST_VISITS:
        raise InputError(f"{inside[0]} includes {file} more than {MOST_VISITS} times. Include each file once.")
    in_file = read_yaml(file)
    if "include" not in in_file:
        yield file, in_file
        return
    for included in validate(Collection, in_file, file).include:
        yield from _follow_includes(included, (*inside, real), visits)


def _load(file: Path | None, in_file: Settings, flags: Settings) -> Experiment:
    if "shifts" in flags and "stream" in flags:
        raise InputError(
            "--schedule, --corruption and --batches go with --stream DATA, which replaces --shift. Use one."
        )
    # Each alone first, so that a mistyped key is named, and the file is not blamed for a flag.
    kept = {key: value for key, value in in_file.items() if isinstance(flags.get(key, {}), dict)}
    validate(Experiment, _with_stand_ins(flags))
    validate(Experiment, _with_stand_ins(kept), file)
    settings = _override(in_file, flags)
    missing = ["--calibration"] * ("calibration" not in settings)
    if "data" not in settings.get("stream", {}) and not settings.get("shifts"):
        missing.append("--stream" if "stream" in settings else "--shift")
    if missing:
        keys = " or its key in the file" if file else ", or name an experiment file"
        raise InputError(f"Nothing to run without {' and '.join(missing)}. Add that{keys}. 'eacp demo' needs none.")
    if settings.get("shifts") and "data" not in settings.get("stream", {"data": None}):
        raise InputError("A schedule needs the data to stream. Add --stream DATA, in place of the shifts.")

    experiment, files_folder = validate(Experiment, settings), file.parent if file else Path()
    by_flag = {key for key in SUBJECTS if key in flags and (key != "stream" or "data" in flags[key])}
    folders = {key: Path() if key in by_flag else files_folder for key in SUBJECTS}
    return experiment.model_copy(update={"locations": _anchor_paths(experiment, folders, files_folder)})


def _with_stand_ins(settings: Settings) -> Settings:
    stream = settings.get("stream")
    if isinstance(stream, dict):
        return {"calibration": "?"} | settings | {"stream": {"data": "?"} | stream}
    return {"calibration": "?"} | settings | {"shifts": settings.get("shifts") or "?"}


def _override(in_file: Settings, flags: Settings) -> Settings:
    """A flag for the test data replaces the file's, of either kind; one for any subject ends its 'also'."""
    replaced = {"also"} if flags.keys() & SUBJECTS else set()
    replaced |= {"stream"} if "shifts" in flags else {"shifts"} if "data" in flags.get("stream", {}) else set()
    kept = {key: value for key, value in in_file.items() if key not in replaced}
    return kept | {key: kept.get(key, {}) | value if isinstance(value, dict) else value for key, value in flags.items()}


def _anchor_paths(experiment: Experiment, folders: dict[str, Path], files_folder: Path) -> dict[str, str]:
    """An absolute location for every name that is, or stands for, a path."""
    locations: dict[str, str] = {}
    for key, place in (named for group in experiment.groups for named in _places(group)):
        start, typed = files_folder if place in experiment.locations else folders[key], experiment.locate(place)
        path = (start / Path(typed).expanduser()).absolute()
        if key != "models" and place in CATALOGUE and place not in experiment.locations and not path.is_dir():
            continue  # with no folder of that name at hand
        location = anchor_model(typed, start) if key == "models" else str(path)
        if locations.setdefault(place, location) != location:
            raise InputError(f"'{place}' means one place in the file and another in a flag. Write its full path.")
    return {place: location for place, location in locations.items() if location != place}


def _places(group: Experiment) -> list[tuple[str, str]]:
    return [
        *(("models", name) for name in group.models),
        ("calibration", parse_data(group.calibration).place),
        *(("shifts", parse_data(name).place) for name in group.shifts),
        *([("stream", place_of(group.stream.data))] if group.stream else []),
    ]

"""Experiments from a file or a preset, and the flags that override it."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from eacp.data.catalogue import CATALOGUE
from eacp.data.names import parse_data
from eacp.data.schemas import Name, Schema, given, read_yaml, validate
from eacp.data.streams import place_of
from eacp.data.textfiles import MOST_DEPTH
from eacp.errors import InputError, list_some, setting
from eacp.experiment.named_models import DATA_KEYS, IN_FOLDERS, Settings, entries_of, is_network, spell_out
from eacp.experiment.schema import Experiment, Several
from eacp.models.names import anchor_model
from flows.presets import find_file

SUBJECTS = ("models", "calibration", "shifts", "stream")
MODEL, CALIBRATION, SHIFT, STREAM = map(setting, SUBJECTS)
# Two lists may share a file, but a few levels of that stand for millions of runs.
MOST_VISITS = 16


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
        raise InputError(f"A schedule, corruptions and batches go with {STREAM}, which replaces {SHIFT}. Use one.")
    try:
        in_file, flags = _choose_models(in_file, flags)
        in_file = spell_out(in_file)
        _refuse_others_data(in_file, flags)
    except InputError as error:
        raise InputError(f"{file}: {error}" if file else str(error)) from error
    flags = spell_out(flags)
    # Each alone first, so that a mistyped key is named, and the file is not blamed for a flag.
    kept = {key: value for key, value in in_file.items() if isinstance(flags.get(key, {}), dict)}
    validate(Experiment, _with_stand_ins(flags))
    validate(Experiment, _with_stand_ins(kept), file)
    settings = _override(in_file, flags)
    _require_data(settings, file)

    experiment, files_folder = validate(Experiment, settings), file.parent if file else Path()
    by_flag = {key for key in SUBJECTS if key in flags and (key != "stream" or "data" in flags[key])}
    folders = {key: Path() if key in by_flag else files_folder for key in SUBJECTS}
    written = dict.fromkeys(experiment.locations, files_folder) | dict.fromkeys(flags.get("locations", ()), Path())
    first, *further = experiment.as_listed
    also = [
        group.model_copy(
            update={"locations": _anchor_paths(listed, folders, dict.fromkeys(listed.locations, files_folder))}
        )
        for group, listed in zip(experiment.also, further, strict=True)
    ]
    return experiment.model_copy(update={"locations": _anchor_paths(first, folders, written), "also": also})


def _require_data(settings: Settings, file: Path | None) -> None:
    has_stream = "data" in settings.get("stream", {})
    missing = [CALIBRATION] * ("calibration" not in settings)
    if not (has_stream or settings.get("shifts")):
        missing.append(STREAM if "stream" in settings else SHIFT)
    if missing:
        keys = " or its key in the file" if file else ", or name an experiment file"
        folders = (Path(settings.get("locations", {}).get(name, name)) for name in settings.get("models", []))
        remedy = IN_FOLDERS if any(map(Path.is_dir, folders)) else f"Add that{keys}. 'eacp demo' needs none."
        raise InputError(f"Nothing to run without {' and '.join(missing)}. {remedy}")
    if "stream" in settings and not has_stream:
        raise InputError(f"A schedule needs the data to stream. Add {STREAM}, in place of the shifts.")


def _choose_models(in_file: Settings, flags: Settings) -> tuple[Settings, Settings]:
    """Where the file gives models their own data, --model picks among them, and a flag for data replaces theirs."""
    entries = {entry["name"]: entry for entry in entries_of(in_file.get("models"))}
    if not any(entry.keys() & {*DATA_KEYS} for entry in entries.values()):
        return in_file, flags
    if "stream" in flags:
        raise InputError("Its models have shifts of their own, so they cannot take a stream. Use another file.")
    chosen = entries_of(flags["models"]) if "models" in flags else list(entries.values())
    if unknown := [
        entry["name"] for entry in chosen if entry["name"] not in entries or ("models" in flags and "model" in entry)
    ]:
        raise InputError(f"{unknown[0]} is not one of its models, {list_some([*entries])}. Add it to the file.")
    if flags.keys() & {*DATA_KEYS} and len(chosen) > 1:
        raise InputError(f"Its models have data of their own, which one flag cannot replace. Pick one with {MODEL}.")
    kept = {key: value for key, value in in_file.items() if key != "also" or "models" not in flags}
    others = {key: value for key, value in flags.items() if key != "models"}
    return kept | {"models": [entries[entry["name"]] for entry in chosen]}, others


def _refuse_others_data(in_file: Settings, flags: Settings) -> None:
    """--model drops 'also', so one model's saved outputs would run under another's name."""
    further = [name for group in in_file.get("also") or () for name in group.get("models", ()) if not is_network(name)]
    named = [name for name in flags.get("models", ()) if name in further]
    if named and not flags.keys() >= {*DATA_KEYS}:
        raise InputError(f"{MODEL} drops 'also', and with it the data of {named[0]}. Add {CALIBRATION} and {SHIFT}.")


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


def _anchor_paths(experiment: Experiment, folders: dict[str, Path], written: dict[str, Path]) -> dict[str, str]:
    """An absolute location for every name that is, or stands for, a path.

    Args:
        folders: Where the paths under each key start.
        written: Where those start that have a location.
    """
    locations: dict[str, str] = {}
    for key, place in _places(experiment):
        start, typed = written.get(place, folders[key]), experiment.locate(place)
        path = (start / Path(typed).expanduser()).absolute()
        if key != "models" and place in CATALOGUE and place not in experiment.locations and not path.is_dir():
            continue  # with no folder of that name at hand
        location = str(experiment.folder_of(place, start) or anchor_model(typed, start) if key == "models" else path)
        if key == "models" and location == place and place not in written:
            continue
        if locations.setdefault(place, location) != location:
            raise InputError(f"'{place}' means one place in the file and another in a flag. Write its full path.")
    return locations


def _places(group: Experiment) -> list[tuple[str, str]]:
    return [
        *(("models", name) for name in group.models),
        ("calibration", parse_data(group.calibration).place),
        *(("shifts", parse_data(name).place) for name in group.shifts),
        *([("stream", place_of(group.stream.data))] if group.stream else []),
    ]

"""An experiment from a file and the flags that override it."""

from pathlib import Path
from typing import Any

from eacp.data.names import parse_data
from eacp.errors import InputError
from eacp.models.names import anchor_model
from eacp.schemas import read_yaml, validate
from flows.experiment import Experiment

REQUIRED_FLAGS = {"calibration": "--calibration", "shifts": "--shift"}


def load_experiment(file: Path | None, flags: dict[str, Any]) -> Experiment:
    """Paths in the file start from its folder, and paths in flags from the working directory."""
    if file and file.is_dir():
        raise InputError(f"{file} is a folder, not an experiment file. Each shift needs its own --shift.")
    in_file, flags = read_yaml(file) if file else {}, _given(flags)
    # Each alone first, so that a mistyped key is named, and the file is not blamed for a flag.
    stand_ins = dict.fromkeys(REQUIRED_FLAGS, "?")
    validate(Experiment, stand_ins | flags)
    validate(Experiment, stand_ins | in_file, file)
    if missing := [flag for key, flag in REQUIRED_FLAGS.items() if key not in in_file | flags]:
        keys = " or its key in the file" if file else ", or name an experiment file"
        raise InputError(f"Nothing to run without {' and '.join(missing)}. Add that{keys}. 'eacp demo' needs none.")

    tables = in_file.get("tables", {}) | flags.get("tables", {})
    experiment = validate(Experiment, in_file | flags | {"tables": tables})
    files_folder = file.parent if file else Path()
    folders = {key: Path() if key in flags else files_folder for key in ("models", "calibration", "shifts")}
    return experiment.model_copy(update={"locations": _anchor_paths(experiment, folders, files_folder)})


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    nested = {key: _given(value) if isinstance(value, dict) else value for key, value in flags.items()}
    return {key: value for key, value in nested.items() if value not in (None, [], {})}


def _anchor_paths(experiment: Experiment, folders: dict[str, Path], files_folder: Path) -> dict[str, str]:
    """An absolute location for every name that is, or stands for, a path."""
    locations: dict[str, str] = {}
    for key, folder in folders.items():
        for name in [experiment.calibration] if key == "calibration" else getattr(experiment, key):
            place = name if key == "models" else parse_data(name).place
            start, typed = files_folder if place in experiment.locations else folder, experiment.locate(place)
            path = (start / Path(typed).expanduser()).absolute()
            if key != "models" and parse_data(name).part and place not in experiment.locations and not path.is_dir():
                continue  # a data set of the catalogue, with no folder of that name at hand
            location = anchor_model(typed, start) if key == "models" else str(path)
            if locations.setdefault(place, location) != location:
                raise InputError(f"'{place}' means one place in the file and another in a flag. Write its full path.")
    return {place: location for place, location in locations.items() if location != place}

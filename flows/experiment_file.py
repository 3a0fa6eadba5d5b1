"""An experiment from a file and the flags that override it."""

from pathlib import Path
from typing import Any

from eacp.errors import InputError
from eacp.models.names import anchor_model
from eacp.schemas import read_yaml, validate
from flows.experiment import Experiment

REQUIRED_FLAGS = {"models": "--model", "calibration": "--calibration", "shifts": "--shift"}


def load_experiment(file: Path | None, flags: dict[str, Any]) -> Experiment:
    """Paths in the file start from its folder, and paths in flags from the working directory."""
    in_file = read_yaml(file) if file else {}
    flags = {key: value for key, value in flags.items() if value not in (None, [])}
    if missing := [flag for key, flag in REQUIRED_FLAGS.items() if key not in in_file | flags]:
        if file:
            # A mistyped key is the likelier cause.
            validate(Experiment, dict.fromkeys(REQUIRED_FLAGS, "?") | in_file, file)
        keys = " or its key in the file" if file else ", or name an experiment file"
        raise InputError(f"Nothing to run without {' and '.join(missing)}. Add that{keys}. 'eacp demo' needs none.")

    # Flags first, so that the file is not blamed for them.
    validate(Experiment, dict.fromkeys(REQUIRED_FLAGS, "?") | flags)
    experiment = validate(Experiment, in_file | flags, file)

    locations: dict[str, str] = {}
    for key, names in (
        ("models", experiment.models),
        ("calibration", [experiment.calibration]),
        ("shifts", experiment.shifts),
    ):
        for name in names:
            folder = file.parent if file and (key not in flags or name in experiment.locations) else Path()
            typed = experiment.locate(name)
            location = (
                anchor_model(typed, folder) if key == "models" else str((folder / Path(typed).expanduser()).absolute())
            )
            if locations.setdefault(name, location) != location:
                raise InputError(
                    f"'{name}' means one place in {file} and another in a flag. Write the flag's path in full."
                )
    return experiment.model_copy(
        update={"locations": {name: place for name, place in locations.items() if place != name}}
    )

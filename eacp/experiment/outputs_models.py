"""The checks of a model that is no network, but a name for saved outputs or for a folder of them."""

from pathlib import Path

from eacp.data.saved.arrays import ARRAY_SUFFIXES
from eacp.errors import InputError, list_some, setting, suggest, suggest_path
from eacp.experiment.named_models import BOTH_WAYS, IN_FOLDERS
from eacp.experiment.schema import Experiment
from eacp.inference.cached.references import NO_MODEL
from eacp.models.names import parse_model
from eacp.predict.plan import Source

LONGEST_NAME = 200
PICKLES = (".pkl", ".pickle", ".joblib", ".skops")


def check_outputs_model(name: str, group: Experiment) -> None:
    if folder := group.folder_of(name):
        _check_folder(name, folder, group)
        return
    located = group.locate(name)
    path = Path(located)
    if len(name) > LONGEST_NAME:
        raise InputError(f"There is no model {name}, and a name for saved outputs has at most {LONGEST_NAME} letters.")
    if path.suffix.lower() in PICKLES:
        raise InputError(
            f"{located} is a pickled model, and loading one could run code. Save its outputs. {IN_FOLDERS}"
        )
    if path.suffix.lower() in (*ARRAY_SUFFIXES, ".csv", ".tsv", ".parquet", ".jsonl"):
        raise InputError(f"The model {located} is one file, but a model needs calibration data and shifts. {BOTH_WAYS}")
    if "," in name:
        each = f"{setting('models', 'A')} {setting('models', 'B')}"
        raise InputError(f"'{name}' looks like several models. Name each by itself, as in {each}.")
    if located != NO_MODEL and len(path.parts) > 1:
        network = "" if Path(path.parts[0]).exists() else f" A Hugging Face model is written hf:{located}."
        raise InputError(f"There is no folder {located} for the model {name}. {suggest_path(path)}{network}")
    if located not in (name, NO_MODEL):
        raise InputError(f"There is no folder or model {located}, for which {name} stands. {suggest_path(path)}")


def _check_folder(name: str, folder: Path, group: Experiment) -> None:
    what = f"The model {name} is a folder of saved outputs"
    if group.stream:
        raise InputError(f"{what}, but a stream needs a network. Use {setting('shifts')}.")
    for source in group.pieces:
        if source.parsed.part or not Path(source.location or source.parsed.base).exists():
            files = sorted(each.name for each in folder.glob("*.*"))
            holds = f"It holds {list_some(files)}." if files else "It holds no files."
            hint = "A transformers model is hf:FOLDER." if "config.json" in files else holds
            raise InputError(
                f"{what}, but {folder} has no {source.parsed.base}. "
                f"Name the files as they are called inside it. {suggest(Path(source.parsed.base).name, files, hint)}"
            )


def refuse_other_kinds(group: Experiment, sources: list[Source]) -> None:
    """Saved outputs are one model's, and all other data needs a network."""
    saved = [source.name for source in sources if source.is_saved()]
    inputs = [source.name for source in sources if source.name not in saved]
    if saved and len(group.models) > 1:
        raise InputError(f"{saved[0]} holds the outputs of one model, but several are named. {BOTH_WAYS}")
    for name in (name for name in group.models if inputs and name not in group.networks):
        if group.locate(name) == NO_MODEL:
            raise InputError(f"{inputs[0]} holds no saved outputs. To run the network, write 'model: {name}'.")
        if group.folder_of(name):
            raise InputError(
                f"The model {name} is a folder of saved outputs, but {inputs[0]} holds none. "
                "For a network, see 'eacp ls models'; a transformers model in a folder is hf:FOLDER."
            )
        parse_model(group.locate(name))


def refuse_shared_outputs(groups: list[Experiment]) -> None:
    """A model would be compared with itself, or calibrated on another's outputs."""
    owners: dict[Path, str] = {}
    for group in (group for group in groups if len(group.models) == 1 and not group.networks):
        for source in group.pieces:
            file, name = Path(source.location or source.parsed.base).resolve(), group.models[0]
            if (owner := owners.setdefault(file, name)) != name:
                raise InputError(
                    f"{file} holds the outputs of one model, but {owner} and {name} both have it. {BOTH_WAYS}"
                )

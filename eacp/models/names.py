"""What a model's name or model file means: a source, an architecture, and perhaps the user's weights and classes."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from eacp.conformal.classes.headings import LABELS, LOOSE_LABELS, key
from eacp.data.schemas import Schema, read_yaml, validate
from eacp.data.tables.formats import read_table
from eacp.data.textfiles import as_seen, decode_json, read_short_text, refuse_obstacle, without_fence
from eacp.errors import InputError, suggest, suggest_path
from eacp.models.sources import PACKAGES

PAPER_MODELS = {
    "resnet50": "torchvision:resnet50.IMAGENET1K_V1",
    "resnet152": "torchvision:resnet152.IMAGENET1K_V1",
    "vit-s": "timm:vit_small_patch16_224.augreg_in21k_ft_in1k",
    "vit-b": "timm:vit_base_patch16_224.augreg_in21k_ft_in1k",
    "deit3-s": "timm:deit3_small_patch16_224.fb_in1k",
    "deit3-b": "timm:deit3_base_patch16_224.fb_in1k",
}
CHECKPOINT_SUFFIXES = (".safetensors", ".pt", ".pth", ".ckpt", ".bin", ".tar")
ESTIMATOR_SUFFIXES = (".pkl", ".pickle", ".joblib", ".skops", ".onnx", ".ubj", ".h5", ".keras")
MOST_CLASS_LIST_BYTES = 2**24
NAME_HEADINGS = ("name", "names", "classname", "classnames", "labelname", "displayname", "categoryname")
HEADINGS = (*NAME_HEADINGS, *LABELS, *LOOSE_LABELS)


@dataclass(frozen=True)
class ModelSpec:
    source: str
    architecture: str
    checkpoint: Path | None = None
    classes: list[str] | None = None
    preprocessing: dict[str, Any] = field(default_factory=dict)
    from_scratch: bool | None = None
    """Whether the checkpoint's training began without the published weights. None if the user has not said."""
    described_in: tuple[Path, ...] = field(default=(), compare=False)
    """The model file, and its list of classes."""


class ModelFile(Schema):
    architecture: str
    checkpoint: str | None = None
    from_scratch: bool | None = None
    classes: list[str] | str | None = None
    preprocessing: dict[str, Any] | None = None


def parse_model(name: str) -> ModelSpec:
    name = anchor_model(name, Path())
    if _is_model_file(name):
        return _read_model_file(_existing(Path(name)))
    base, _, checkpoint = name.partition("@")
    return ModelSpec(*_split(base), _existing(Path(checkpoint)) if checkpoint else None)


def anchor_model(name: str, folder: Path) -> str:
    """The same name, with any relative path in it made to start from the folder."""
    if _is_model_file(name):
        return str(_anchor(name, folder))
    if name.startswith("hf:") and name[3:] and _anchor(name[3:], folder).is_dir():
        return f"hf:{_anchor(name[3:], folder)}"
    base, _, checkpoint = name.partition("@")
    return f"{base}@{_anchor(checkpoint, folder)}" if checkpoint else name


def has_own_file(name: str) -> bool:
    return "@" in name or _is_model_file(name)


def fit_names(names: list[str], count: int, weights: str, *, is_from_file: bool) -> list[str]:
    """Only the model's count tells a heading or a comment from a class that is called so."""
    extra = [name for name in names[: max(0, len(names) - count)] if name.startswith("#") or key(name) in HEADINGS]
    if len(names) - len(extra) != count:
        span = f" ('{names[0][:40]}' to '{names[-1][:40]}')" if names else ""
        raise InputError(
            f"The model file lists {len(names):,} classes{span}, but {weights} has {count:,}. "
            "List them all, with no title, in the order of the model's outputs."
        )
    if is_from_file and not extra and key(names[0]) in (*NAME_HEADINGS, "label", "labels", "class", "classes"):
        raise InputError(
            f"The list of classes starts with '{names[0]}'. If that is a heading, add the class that the list lacks; "
            "if it is a class, list the classes in the model file itself."
        )
    return names[len(extra) :]


def _is_model_file(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml"))


def _anchor(path: str, folder: Path) -> Path:
    return (folder / Path(path).expanduser()).absolute()


def _split(name: str) -> tuple[str, str]:
    # The authors' script spells these vitB, deit3S and so on.
    paper_models = {short.replace("-", ""): full for short, full in PAPER_MODELS.items()}
    source, colon, architecture = paper_models.get(name.lower().replace("-", ""), name).partition(":")
    if source.lower() in PACKAGES and architecture:
        return source.lower(), architecture
    if name.lower().endswith(CHECKPOINT_SUFFIXES):
        raise InputError(f"A checkpoint needs its architecture. Write it as in timm:resnet18@{name}")
    if name.lower().endswith(ESTIMATOR_SUFFIXES):
        raise InputError(
            f"eacp does not open a model such as {name}, and never unpickles a file. Save its probabilities as a table "
            "with a column for each class, and name that table and no model. In Python, eacp.Predictor takes "
            "anything with predict_proba."
        )
    if colon:
        hint = suggest(name, [f"{known}:{architecture}" for known in PACKAGES])
    elif "/" in name:
        hint = f"A Hugging Face model, or a folder that holds one, is written hf:{name}."
    else:
        hint = f"{suggest(name, PAPER_MODELS)} All but the paper's models need their source, as in timm:{name}."
    raise InputError(f"Unknown model '{name}'. {hint.strip()} See 'eacp ls models'.".replace("  ", " "))


def _read_model_file(path: Path) -> ModelSpec:
    described = validate(ModelFile, read_yaml(path), path)
    if _is_model_file(described.architecture):
        raise InputError(f"{path}: 'architecture' names another file. Name a model, as in timm:resnet18.")
    spec = parse_model(anchor_model(described.architecture, path.parent))
    classes, files = described.classes, [path]
    if isinstance(classes, str):
        files.append(_existing(_anchor(classes, path.parent)))
        classes = _read_class_list(files[-1])
    classes = classes and [as_seen(name) for name in classes]
    checkpoint = _existing(_anchor(described.checkpoint, path.parent)) if described.checkpoint else spec.checkpoint
    preprocessing = {key: value for key, value in (described.preprocessing or {}).items() if value is not None}
    changes = (checkpoint, classes, preprocessing, described.from_scratch)
    return ModelSpec(spec.source, spec.architecture, *changes, tuple(files))


def _existing(path: Path) -> Path:
    refuse_obstacle(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. {suggest_path(path)}")
    return path


def _read_class_list(path: Path) -> list[str]:
    """A name on each line, a table, or JSON."""
    text = without_fence(read_short_text(path, MOST_CLASS_LIST_BYTES)).strip("\n ")
    if not text.strip():
        names = []
    elif path.suffix.lower() == ".json" or re.match(r'[\[{]\s*["\[{]', text):
        names = _names_in_json(path, text.strip())
    else:
        names = _names_in_lines(path, re.sub(r'(?i)\A"?sep=.\W*?\n', "", text))
    if not names:
        raise InputError(f"{path} is empty. List a class on each line, in the order of the model's outputs.")
    return names


def _names_in_lines(path: Path, text: str) -> list[str]:
    lines = [as_seen(line) for line in text.split("\n") if as_seen(line) not in ("", '""')]
    # A spreadsheet leaves separators for its empty columns.
    if all(line.endswith((",", ";")) for line in lines):
        lines = [name for line in lines if (name := line.rstrip(",; "))]
    if path.suffix.lower() in (".csv", ".tsv") and (names := _names_in_table(path)):
        return names
    return [line[1:-1].replace('""', '"') if re.fullmatch(r'"([^"]|"")+"', line) else line for line in lines]


def _names_in_table(path: Path) -> list[str] | None:
    """None unless it has several columns."""
    table = read_table(path)
    if len(table.columns) < 2 or table.overlong or not all(table.columns[1].cells):
        return None
    numbers = [each.cells for each in table.columns if all(cell.isdecimal() and len(cell) < 10 for cell in each.cells)]
    words = {key(column.name): column.cells for column in table.columns if column.cells not in numbers}
    named = [words[name] for name in HEADINGS if name in words][:1] or list(words.values())
    if len(named) != 1:
        raise InputError(
            f"It is unclear which column of {path} holds the classes' names. Head that one 'name', or if each line is "
            "one name, end the file's name in .txt."
        )
    for indices in ([*map(int, column)] for column in numbers):
        if sorted(indices) in ([*range(len(indices))], [*range(1, len(indices) + 1)]):
            return [name for _, name in sorted(zip(indices, named[0], strict=True))]
    return list(named[0])


def _names_in_json(path: Path, text: str) -> list[str]:
    """A list, or a mapping between names and indices, as id2label and class_to_idx are."""
    remedy = "Write a list of the names, in the order of the model's outputs."
    try:
        found, end = decode_json(json.JSONDecoder(parse_int=str), text)
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON ({error}). {remedy}") from error
    values = list(found.values()) if isinstance(found, dict) else found
    if end < len(text) or not isinstance(values, list) or not all(isinstance(value, str) for value in values):
        raise InputError(f"{path} holds more than the names of classes. {remedy}")
    if not isinstance(found, dict):
        return values
    indices = [str(index) for index in range(len(found))]
    orders = {
        tuple(by_index[index] for index in indices)
        for by_index in (found, dict(zip(values, found, strict=True)))
        if by_index.keys() == set(indices)
    }
    if len(orders) != 1:
        raise InputError(f"{path} does not give each class one index, counted from 0. {remedy}")
    return list(orders.pop())

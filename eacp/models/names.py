"""What a model's name means: a source, an architecture, and perhaps the user's own weights."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from eacp.data.schemas import Schema, read_yaml, validate
from eacp.data.textfiles import as_seen, refuse_obstacle
from eacp.errors import InputError, suggest, suggest_path
from eacp.models.classlists import read_class_list

SOURCES = ("timm", "torchvision", "hf", "wilds", "demo")
PAPER_MODELS = {
    "resnet50": "torchvision:resnet50.IMAGENET1K_V1",
    "resnet152": "torchvision:resnet152.IMAGENET1K_V1",
    "vit-s": "timm:vit_small_patch16_224.augreg_in21k_ft_in1k",
    "vit-b": "timm:vit_base_patch16_224.augreg_in21k_ft_in1k",
    "deit3-s": "timm:deit3_small_patch16_224.fb_in1k",
    "deit3-b": "timm:deit3_base_patch16_224.fb_in1k",
}
CHECKPOINT_SUFFIXES = (".safetensors", ".pt", ".pth", ".ckpt", ".bin", ".tar")


@dataclass(frozen=True)
class ModelSpec:
    source: str
    architecture: str
    checkpoint: Path | None = None
    classes: list[str] | None = None
    preprocessing: dict[str, Any] = field(default_factory=dict)
    described_in: tuple[Path, ...] = field(default=(), compare=False)
    """The model file, and its list of classes."""


class ModelFile(Schema):
    architecture: str
    checkpoint: str | None = None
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


def _is_model_file(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml"))


def _anchor(path: str, folder: Path) -> Path:
    return (folder / Path(path).expanduser()).absolute()


def _split(name: str) -> tuple[str, str]:
    # The authors' script spells these vitB, deit3S and so on.
    paper_models = {short.replace("-", ""): full for short, full in PAPER_MODELS.items()}
    source, colon, architecture = paper_models.get(name.lower().replace("-", ""), name).partition(":")
    if source.lower() in SOURCES and architecture:
        return source.lower(), architecture
    if name.lower().endswith(CHECKPOINT_SUFFIXES):
        raise InputError(f"A checkpoint needs its architecture. Write it as in timm:resnet18@{name}")
    if colon:
        hint = suggest(name, [f"{known}:{architecture}" for known in SOURCES])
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
        classes = read_class_list(files[-1])
    classes = classes and [as_seen(name) for name in classes]
    checkpoint = _existing(_anchor(described.checkpoint, path.parent)) if described.checkpoint else spec.checkpoint
    preprocessing = {key: value for key, value in (described.preprocessing or {}).items() if value is not None}
    return ModelSpec(spec.source, spec.architecture, checkpoint, classes, preprocessing, tuple(files))


def _existing(path: Path) -> Path:
    refuse_obstacle(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. {suggest_path(path)}")
    return path

"""``hf:OWNER/NAME``, or ``hf:FOLDER`` for what ``save_pretrained`` wrote."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from huggingface_hub import errors, snapshot_download, try_to_load_from_cache
from huggingface_hub.utils.tqdm import are_progress_bars_disabled, disable_progress_bars, enable_progress_bars
from PIL import Image

from eacp.conformal.classes.names import Classes
from eacp.data.imagenet_classes import imagenet_classes
from eacp.errors import DownloadError, InputError, explain, list_some, require_package
from eacp.models.heads import refuse_other_head
from eacp.models.preprocessing import Preprocessing, Tokenising
from eacp.models.sources import hf_text

# Finding the files needs neither torch nor transformers, and is all that a cached run does here.
if TYPE_CHECKING:
    from torch import nn

CONFIG = "config.json"
# Transformers 5 puts the image settings of a processor that also has a tokenizer, as CLIP's does, into the second.
IMAGE_SETTINGS = ("preprocessor_config.json", "processor_config.json")
WEIGHTS = ("model*.safetensors*", "pytorch_model*.bin*")


def resolve(name: str) -> str:
    require_package("transformers")
    return name


def fetch(architecture: str) -> list[Path]:
    with downloading(architecture):
        is_here = Path(architecture).is_absolute() or isinstance(try_to_load_from_cache(architecture, CONFIG), str)
    # The config comes first, so that a model which will not do costs no download of weights.
    refuse_other_head(_read_config(_download(architecture, [CONFIG], shows_bars=False)), f"hf:{architecture}")
    for pattern in WEIGHTS:
        folder = _download(architecture, [CONFIG, *IMAGE_SETTINGS, *hf_text.FILES, pattern], shows_bars=not is_here)
        weights, settings = sorted(folder.glob(pattern)), hf_text.find(folder, IMAGE_SETTINGS)
        if _reads_text(folder):
            return hf_text.files_in(folder, weights, architecture)
        if weights and settings and (folder / CONFIG).exists():
            return [*weights, folder / CONFIG, settings[0]]
    raise InputError(
        f"hf:{architecture} lacks weights, {CONFIG}, or what prepares its inputs: an image processor, or a "
        "tokenizer for text. Choose a classifier, or save all of them with save_pretrained."
    )


def _download(architecture: str, patterns: list[str], *, shows_bars: bool) -> Path:
    if Path(architecture).is_absolute():
        return Path(architecture)
    quiet = _without_bars(not are_progress_bars_disabled(), disable_progress_bars, enable_progress_bars)
    with downloading(architecture), nullcontext() if shows_bars else quiet:
        return Path(snapshot_download(architecture, allow_patterns=patterns))


def _read_config(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / CONFIG).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}  # it is refused when the model is loaded


def _reads_text(folder: Path) -> bool:
    """The class that the config names decides, as an image model may come with a tokenizer, and the reverse."""
    named = str(_read_config(folder).get("architectures"))
    if "ImageClassification" in named or not (
        (folder / CONFIG).exists() and hf_text.find(folder, hf_text.VOCABULARIES)
    ):
        return False
    return "SequenceClassification" in named or not hf_text.find(folder, IMAGE_SETTINGS)


@contextmanager
def downloading(repository: str) -> Iterator[None]:
    """Put the Hub's failures plainly."""
    try:
        yield
    except Exception as error:  # the client passes on whatever its HTTP library raises
        refusals = (errors.RepositoryNotFoundError, errors.EntryNotFoundError, errors.HFValidationError)
        if isinstance(error, refusals) and not isinstance(error, errors.LocalEntryNotFoundError):
            raise InputError(
                f"Hugging Face has no weights at '{repository}' that you may read. Check the name; "
                "for a private or gated model, run 'hf auth login'."
            ) from error
        raise DownloadError(
            f"Cannot download {repository} from Hugging Face ({explain(error)[:120]}). "
            "Check the name and the connection, or name a copy that you have as hf:FOLDER or timm:NAME@FILE"
        ) from error


@contextmanager
def _without_bars(are_on: bool, disable: Callable[[], object], enable: Callable[[], object]) -> Iterator[None]:
    """Both libraries draw progress bars even for files that are already here."""
    disable()
    try:
        yield
    finally:
        if are_on:
            enable()


def describe(architecture: str, files: list[Path]) -> tuple[Classes, Preprocessing | Tokenising]:
    from transformers import AutoConfig, AutoImageProcessor

    config = AutoConfig.from_pretrained(files[0].parent, trust_remote_code=False)
    names = [config.id2label[index] for index in range(config.num_labels)]
    if _reads_text(files[0].parent):
        return Classes(len(names), names), hf_text.describe(config, files[0].parent)
    imagenet = imagenet_classes()
    is_imagenet = len(names) == 1000 and sum(map(str.__eq__, names, imagenet.names or [])) > 900
    try:
        processor = AutoImageProcessor.from_pretrained(files[0].parent, trust_remote_code=False)
        preprocessing = _translate(json.loads(processor.to_json_string()))
        _compare(preprocessing, processor)
    except (ValueError, KeyError, TypeError, OSError) as error:
        raise InputError(
            f"eacp cannot reproduce the preprocessing of hf:{architecture} ({explain(error)}). Use eacp.Predictor."
        ) from error
    return Classes(len(names), names, imagenet.wordnet_ids if is_imagenet else None), preprocessing


def _translate(settings: dict[str, Any]) -> Preprocessing:
    size = settings["size"]
    resize = crop = size.get("shortest_edge") or (size["height"], size["width"])
    if settings.get("do_center_crop"):
        crop = (settings["crop_size"]["height"], settings["crop_size"]["width"])
    elif settings.get("crop_pct") and isinstance(crop, int):
        # ConvNeXt's processor, which the ResNets share, squashes large inputs and crops small ones.
        resize = int(crop / settings["crop_pct"]) if crop < 384 else (crop, crop)
    normalised = settings.get("do_normalize")
    return Preprocessing.model_validate(
        {
            "resize": resize,
            "crop": crop,
            "interpolation": Image.Resampling(settings["resample"]).name.lower(),
            "mean": settings["image_mean"] if normalised else (0, 0, 0),
            "std": settings["image_std"] if normalised else (1, 1, 1),
            "odd_margin": "floor",
        }
    )


def _compare(preprocessing: Preprocessing, processor: Any) -> None:
    """Processors differ in ways that their settings do not show, so try both on one picture."""
    patches = np.random.default_rng(0).integers(256, size=(9, 13, 3), dtype=np.uint8)
    picture = Image.fromarray(patches).resize((500, 333), Image.Resampling.BICUBIC)
    theirs = processor(picture, return_tensors="pt")["pixel_values"][0].permute(1, 2, 0).numpy()
    ours = (np.asarray(preprocessing.frame(picture)) / 255 - preprocessing.mean) / preprocessing.std
    if ours.shape != theirs.shape or np.abs((ours - theirs) * preprocessing.std).mean() > 0.01:
        raise ValueError("a trial picture came out differently")


def load(architecture: str, files: list[Path]) -> "nn.Module":
    from transformers import AutoModelForImageClassification, AutoModelForSequenceClassification
    from transformers.utils import logging

    from eacp.models.text.classifier import TextClassifier

    folder = files[0].parent
    is_text = _reads_text(folder)
    kind = AutoModelForSequenceClassification if is_text else AutoModelForImageClassification
    safely: dict[str, Any] = {"trust_remote_code": False, "weights_only": True, "use_safetensors": is_text or None}
    model: nn.Module
    with _without_bars(logging.is_progress_bar_enabled(), logging.disable_progress_bar, logging.enable_progress_bar):
        model, report = kind.from_pretrained(folder, dtype="float32", output_loading_info=True, **safely)
    if untrained := sorted(report["missing_keys"]):
        raise InputError(
            f"hf:{architecture} has no weights for {list_some(untrained, 2)}. Choose a trained classifier."
        )
    return TextClassifier(model, hf_text.load_tokenizer(folder)) if is_text else model


def build(architecture: str, n_classes: int) -> "nn.Module":
    raise InputError("An hf: model takes no checkpoint. Write it out with save_pretrained, and name it as hf:FOLDER.")

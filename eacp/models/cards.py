"""All that a run needs to know of a model without loading it."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eacp.conformal.classes.names import Classes, numbering
from eacp.data.schemas import validate
from eacp.errors import EacpError, InputError, explain, list_some, require_package
from eacp.models.names import ModelSpec, fit_names
from eacp.models.preprocessing import Preprocessing, Tokenising
from eacp.models.sources import PACKAGES, UNCHANGING, find_source
from eacp.store.index import file_digests, key_of, recall, remember

if TYPE_CHECKING:
    from torch import nn

    from eacp.models.text.tokens import Tokeniser

OWN_WEIGHTS = "own"
# What a library sets only if it is asked for the published weights. A checkpoint that began with them needs it too.
WITH_TRANSFORM_INPUT = ("torchvision:inception_v3", "torchvision:googlenet")
BATCH_NORM_EPS = {"timm:fbnetc_100": 1e-3}


@dataclass(frozen=True)
class ModelCard:
    source: str
    architecture: str
    files: list[str]
    digests: list[str]
    is_checkpoint: bool
    classes: Classes
    preprocessing: Preprocessing | Tokenising
    has_norm_layers: bool
    has_batch_norm: bool
    n_parameters: int
    fingerprint: str
    weights: str = OWN_WEIGHTS
    """Their public name, unless the user has changed them or their preprocessing."""
    batch_norm_eps: float | None = None
    """If it is not the architecture's own."""
    is_transformer: bool = False

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"preprocessing": self.preprocessing.model_dump(mode="json")}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "ModelCard":
        kind = Tokenising if "most_tokens" in stored["preprocessing"] else Preprocessing
        parts: dict[str, Any] = {
            "classes": Classes(**stored["classes"]),
            "preprocessing": kind(**stored["preprocessing"]),
        }
        return ModelCard(**stored | parts)

    def identity(self) -> dict[str, Any]:
        """What determines the model's outputs. A Hugging Face model's architecture is among its files."""
        return {
            "architecture": self.source if self.source == "hf" else f"{self.source}:{self.architecture}",
            "weights": self.digests,
            "preprocessing": self.preprocessing.model_dump(mode="json", exclude_defaults=True),
        } | ({"batch_norm_eps": self.batch_norm_eps} if self.batch_norm_eps else {})

    @property
    def reads_text(self) -> bool:
        return isinstance(self.preprocessing, Tokenising)

    @property
    def framing(self) -> Preprocessing:
        if isinstance(self.preprocessing, Tokenising):
            raise TypeError(f"{self.architecture} reads text")
        return self.preprocessing

    def tokeniser(self) -> "Tokeniser":
        from eacp.models.sources.hf_text import load_tokenizer
        from eacp.models.text.tokens import Tokeniser

        if not isinstance(self.preprocessing, Tokenising):
            raise TypeError(f"{self.architecture} reads images")
        return Tokeniser(load_tokenizer(self._files()[0].parent), self.preprocessing.most_tokens)

    def load(self) -> "nn.Module":
        from eacp.models.weights.variants import apply_settings

        files = self._files()
        model, _ = _load(self.source, self.architecture, files, self.is_checkpoint)
        apply_settings(model, batch_norm_eps=self.batch_norm_eps)
        if file_digests(files, files[0]) != self.digests:
            raise EacpError(f"{files[0]} changed during this run. Run again.")
        return model

    def _files(self) -> list[Path]:
        files = [Path(file) for file in self.files]
        is_here = self.is_checkpoint or files[0].exists()  # the card may have been made on another machine
        return files if is_here else find_source(self.source).fetch(self.architecture)


def check_name(spec: ModelSpec) -> str:
    """The architecture's full name. One that its source does not know is refused, before anything is downloaded."""
    return str(
        recall(_key("architecture", spec, spec.architecture)) or find_source(spec.source).resolve(spec.architecture)
    )


def make_card(spec: ModelSpec) -> ModelCard:
    """Download the weights if need be, and describe them. Only the first time are they, or their library, loaded."""
    architecture = check_name(spec)
    files = _files_at_hand(spec, architecture) if spec.source in UNCHANGING else None
    if spec.checkpoint:
        files = [spec.checkpoint]
    elif not files:
        files = find_source(spec.source).fetch(architecture)
        remember(_key("model files", spec, architecture), [*map(str, files)])
    if recall(key := _key("architecture", spec, spec.architecture)) is None:
        remember(key, architecture)
    return _card(spec, architecture, files)


def card_at_hand(spec: ModelSpec) -> ModelCard | None:
    """The card, if it is known to need no download."""
    files = _files_at_hand(spec, architecture := check_name(spec))
    return _card(spec, architecture, files) if files else None


def _files_at_hand(spec: ModelSpec, architecture: str) -> list[Path] | None:
    files = (
        [spec.checkpoint] if spec.checkpoint else [*map(Path, recall(_key("model files", spec, architecture)) or ())]
    )
    return files if files and all(file.exists() for file in files) else None


def _key(kind: str, spec: ModelSpec, *details: Any) -> str:
    return key_of([kind, spec.source, require_package(PACKAGES[spec.source]), *details])


def _card(spec: ModelSpec, architecture: str, files: list[Path]) -> ModelCard:
    digests = file_digests(files, files[0])
    key = _key("model card", spec, architecture, [*map(str, files)], digests)
    if stored := recall(key):
        card = ModelCard.from_json(stored)
    else:
        card = _inspect(spec, architecture, files, digests)
        remember(key, card.to_json())

    if not (spec.checkpoint or spec.preprocessing):
        card = replace(card, weights=f"{spec.source}:{architecture}")
    if spec.classes is not None:
        names = fit_names(spec.classes, card.classes.count, files[0].name, is_from_file=len(spec.described_in) > 1)
        if not spec.checkpoint:  # whose classes may be any
            _refuse_other_order(names, card)
        card = replace(card, classes=Classes(len(names), names))
    own = card.preprocessing
    chosen = validate(type(own), own.model_dump() | spec.preprocessing)
    if isinstance(own, Tokenising) and isinstance(chosen, Tokenising) and chosen.most_tokens > own.most_tokens:
        raise InputError(f"hf:{architecture} takes at most {own.most_tokens:,} tokens. Lower most_tokens.")
    card = replace(card, preprocessing=chosen)
    return _as_fine_tuned(card, spec) if spec.checkpoint and not spec.from_scratch else card


def _as_fine_tuned(card: ModelCard, spec: ModelSpec) -> ModelCard:
    """As preprocessing, transform_input is in the cache's key, and a calibration made without it is refused."""
    name = f"{card.source}:{card.architecture.partition('.')[0]}"
    if name in WITH_TRANSFORM_INPUT:
        card, setting = replace(card, preprocessing=card.framing.with_transform_input()), "transform_input"
    elif eps := BATCH_NORM_EPS.get(name):
        card, setting = replace(card, batch_norm_eps=eps), f"a batch norm's eps of {eps}"
    else:
        return card
    if spec.from_scratch is None:
        raise InputError(
            f"{spec.checkpoint} needs {setting} if it was fine-tuned from the published {name}, and no checkpoint "
            f"tells. Name as the model a .yaml file with the lines 'architecture: {card.source}:{spec.architecture}', "
            f"'checkpoint: {spec.checkpoint}' and 'from_scratch: false' (or true, if it was not)."
        )
    return card


def _refuse_other_order(listed: list[str], card: ModelCard) -> None:
    """It is not put right by name, as the weights may be what has the wrong names."""
    try:
        is_moved = card.classes.names and card.classes.columns_in(listed, "", "", by_name=False) is not None
    except InputError:
        is_moved = not numbering(listed)
    if is_moved:
        own = "correct id2label in a copy's config.json" if card.source == "hf" else f"add checkpoint: {card.files[0]}"
        raise InputError(
            f"The model file lists the classes in another order than {card.source}:{card.architecture} has them "
            f"({list_some(card.classes.short_names, 3)}). List them in that order, or if that is wrong, {own}"
        )


def _inspect(spec: ModelSpec, architecture: str, files: list[Path], digests: list[str]) -> ModelCard:
    from eacp.models.inspection import batch_norm_layers, fingerprint, is_transformer, norm_layers

    model, n_classes = _load(spec.source, architecture, files, spec.checkpoint is not None)
    classes, preprocessing = find_source(spec.source).describe(architecture, files)
    if n_classes and n_classes != classes.count:
        classes = Classes(n_classes)
    if classes.count < 2:
        raise InputError(f"{spec.source}:{architecture} has no classifier with two or more classes. Choose another.")
    return ModelCard(
        source=spec.source,
        architecture=architecture,
        files=[*map(str, files)],
        digests=digests,
        is_checkpoint=spec.checkpoint is not None,
        classes=classes,
        preprocessing=preprocessing,
        has_norm_layers=bool(norm_layers(model)),
        has_batch_norm=bool(batch_norm_layers(model)),
        n_parameters=sum(parameter.numel() for parameter in model.parameters()),
        fingerprint=fingerprint(model),
        is_transformer=is_transformer(model),
    )


def _load(
    source_name: str, architecture: str, files: list[Path], is_checkpoint: bool
) -> tuple["nn.Module", int | None]:
    from eacp.models.weights.checkpoints import load_checkpoint

    source = find_source(source_name)
    if is_checkpoint:
        return load_checkpoint(files[0], partial(source.build, architecture), f"{source_name}:{architecture}")
    try:
        return source.load(architecture, files), None
    except (EacpError, MemoryError):
        raise
    except Exception as error:  # each library fails in its own way
        is_own = Path(architecture).is_absolute()  # so it cannot be downloaded again
        remedy = "Save it again with save_pretrained." if is_own else f"If {files[0]} is damaged, delete it."
        raise InputError(f"Cannot load {source_name}:{architecture} ({explain(error)}). {remedy}") from error

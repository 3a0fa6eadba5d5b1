"""The live engine for a text classifier: it tokenises the caller's texts, and runs the ids as any other tensor."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from eacp.conformal.classes.frames import check_classes
from eacp.conformal.origin import Origin
from eacp.conformal.rules.base import ProtocolName
from eacp.errors import InputError, warn
from eacp.inference import NO_INPUTS, ONE_TEXT
from eacp.inference.live.batches import Batch, PairedWith, Rows, shuffled
from eacp.inference.live.module import LiveEngine
from eacp.models.heads import refuse_other_pipeline
from eacp.models.inspection import fingerprint
from eacp.models.text.classifier import TextClassifier
from eacp.models.text.tokens import Tokeniser, token_limit
from eacp.models.weights.packing import Trial


class TextModel(NamedTuple):
    """What Predictor needs of a pipeline. It takes this too, as in ``TextModel(card.load(), card.tokeniser())``."""

    module: Any
    tokeniser: Tokeniser

    @staticmethod
    def of(pipeline: Any) -> "TextModel":
        refuse_other_pipeline(pipeline)
        model, tokenizer = pipeline.model, copy.deepcopy(pipeline.tokenizer)  # which keeps its limit as state
        limit, asked = token_limit(model, tokenizer), getattr(pipeline, "_preprocess_params", {}).get("max_length")
        return TextModel(TextClassifier(model, tokenizer), Tokeniser(tokenizer, min(limit, asked or limit)))


class TextEngine(LiveEngine):
    calibrate_call = "calibrate(texts, labels)"

    def __init__(self, model: TextModel, adapter: str, protocol: ProtocolName, **options: Any) -> None:
        if options.pop("probabilities"):
            raise InputError("probabilities is True, but eacp reads a text model's logits. Leave it out.")
        super().__init__(model.module, adapter, protocol, probabilities=False, **options)
        self._tokeniser, self._config = model.tokeniser, model.module.model.config
        self.class_names = check_classes([self._config.id2label[index] for index in range(self._config.num_labels)])

    @cached_property
    def origin(self) -> Origin:
        """As the command line describes the same model, so that each takes the other's calibration."""
        tokenising = {"most_tokens": self._tokeniser.most_tokens, "vocabulary": self._tokeniser.vocabulary_digest()}
        name = f"hf:{self._config.name_or_path}" if self._config.name_or_path else self._config.model_type
        return Origin(name, fingerprint(self.frozen.model), tokenising, self._hardware.precision)

    def parts_to_save(self) -> tuple[Any, Trial | None]:
        return TextModel(self.frozen.model, self._tokeniser), self.trial

    def read(self, data: Any, batch_size: int, seed: int | None, paired_with: PairedWith) -> Rows:
        texts = _as_texts(data)
        if paired_with in (None, "groups"):
            raise InputError(f"Calibration needs labels. Call {self.calibrate_call}.")
        order = shuffled(len(texts), seed)
        return Rows(self._batches(texts if order is None else [texts[row] for row in order], batch_size), order)

    def _batches(self, texts: list[str], batch_size: int) -> Iterator[Batch]:
        n_cut = 0
        for start in range(0, len(texts), batch_size):
            tokens = self._tokeniser(texts[start : start + batch_size])
            n_cut += tokens.n_cut
            yield Batch(tokens.ids, None)
        if n_cut:
            warn(
                f"{n_cut:,} of {len(texts):,} texts were cut at the model's limit of {self._tokeniser.most_tokens:,} "
                "tokens. Their sets rest on the part that it read."
            )


def _as_texts(data: Any) -> list[str]:
    if isinstance(data, str):
        raise InputError(ONE_TEXT)
    is_table = isinstance(data, Mapping) or len(getattr(data, "shape", ())) > 1
    if is_table or isinstance(data, set | frozenset | bytes) or not isinstance(data, Iterable):
        raise InputError(f"The inputs are a {type(data).__name__}. Pass a list of texts, or one column of them.")
    texts = data.to_pylist() if hasattr(data, "to_pylist") else list(data)
    if not texts:
        raise InputError(NO_INPUTS)
    for row, text in enumerate(texts):
        if not isinstance(text, str):
            raise InputError(f"Row {row} of the inputs is {repr(text)[:40]}, not a text. Drop the row, or fill in ''.")
    return list(map(str, texts))

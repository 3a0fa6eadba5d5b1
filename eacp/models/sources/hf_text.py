"""What is particular to an ``hf:`` model that reads text: its files and its tokenizer."""

from pathlib import Path
from typing import Any

from eacp.errors import InputError
from eacp.models.preprocessing import Tokenising

VOCABULARIES = ("tokenizer.json", "vocab.txt", "vocab.json", "*.model")
FILES = (
    *VOCABULARIES,
    "merges.txt",
    "bpe.codes",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
)


def files_in(folder: Path, weights: list[Path], architecture: str) -> list[Path]:
    """All that determine its outputs."""
    if not weights:
        raise InputError(
            f"hf:{architecture} has no model.safetensors, and eacp unpickles no text model. If you trust it, load it "
            "with transformers, write it and its tokenizer out with save_pretrained, and name that as hf:FOLDER."
        )
    return [*weights, folder / "config.json", *find(folder, FILES)]


def load_tokenizer(folder: Path) -> Any:
    from transformers import AutoTokenizer

    return AutoTokenizer.from_pretrained(folder, trust_remote_code=False)


def describe(config: Any, folder: Path) -> Tokenising:
    import torch
    from transformers import AutoModelForSequenceClassification

    from eacp.models.text.tokens import Tokeniser, token_limit

    tokenizer = load_tokenizer(folder)
    with torch.device("meta"):  # the shapes will do
        model = AutoModelForSequenceClassification.from_config(config, trust_remote_code=False)
    limit = token_limit(model, tokenizer)
    return Tokenising(most_tokens=limit, vocabulary=Tokeniser(tokenizer, limit).vocabulary_digest())


def find(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    return [file for pattern in patterns for file in sorted(folder.glob(pattern))]

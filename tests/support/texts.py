"""A tiny text classifier with random weights, texts for it, and what transformers itself makes of them."""

import csv
import tempfile
from pathlib import Path

import numpy as np

WORDS = ["good", "bad", "fine", "poor", "film", "pan", "very", "not", "the", "a", "b", "c", "na", "映", "画", "хорошо"]
CLASSES = ["NEGATIVE", "NEUTRAL", "POSITIVE"]
MOST_TOKENS = 24


def tiny_tokenizer():
    import transformers

    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
    if not transformers.__version__.startswith("4."):
        return transformers.BertTokenizer(vocab={token: index for index, token in enumerate(tokens)})
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "vocab.txt")).write_text("\n".join(tokens), encoding="utf-8")
        return transformers.BertTokenizerFast(file)


def tiny_bert(**settings):
    import torch
    from transformers import BertConfig, BertForSequenceClassification

    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 32}
    usual = {"max_position_embeddings": MOST_TOKENS, "initializer_range": 0.5, "id2label": dict(enumerate(CLASSES))}
    torch.manual_seed(0)
    return BertForSequenceClassification(BertConfig(vocab_size=5 + len(WORDS), **sizes, **usual | settings)).eval()


def save_text_model(folder, **settings):
    """Returns its name for --model."""
    tiny_bert(**settings).save_pretrained(folder)
    tiny_tokenizer().save_pretrained(folder)
    return f"hf:{folder}"


def make_texts(count, seed=0):
    """Each word is one token, and none of these is cut."""
    rng = np.random.default_rng(seed)
    return [" ".join(rng.choice(WORDS, rng.integers(4, MOST_TOKENS - 1))) for _ in range(count)]


def own_logits(texts, model=None, tokenizer=None, most_tokens=MOST_TOKENS):
    """By transformers alone, one text at a time, so with no padding."""
    import torch

    model, tokenizer = model or tiny_bert(), tokenizer or tiny_tokenizer()
    with torch.no_grad():
        rows = (tokenizer(text, truncation=True, max_length=most_tokens, return_tensors="pt") for text in texts)
        return np.concatenate([model(**row).logits.numpy() for row in rows])


def write_texts(path, texts, *, labelled=True, column="text"):
    """A CSV file whose labels, in lower case, are drawn from the tiny model's own probabilities."""
    columns = {column: texts}
    if labelled:
        noise = np.random.default_rng(len(texts)).gumbel(size=(len(texts), len(CLASSES)))
        columns["label"] = [CLASSES[index].lower() for index in (own_logits(texts) + noise).argmax(axis=1)]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
    return path

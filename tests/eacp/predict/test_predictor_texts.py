"""Predictor on a transformers pipeline."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from scipy.special import softmax
from texts import CLASSES, MOST_TOKENS, make_texts, own_logits, tiny_bert, tiny_tokenizer

import eacp

HELD, NEW = make_texts(99), [*make_texts(58, seed=1), "", "хорошо\n映画"]


def make_pipeline(model=None, **options):
    from transformers import pipeline

    return pipeline("text-classification", model or tiny_bert(), tokenizer=tiny_tokenizer(), device="cpu", **options)


@pytest.fixture(scope="module")
def indices():
    return (own_logits(HELD) + np.random.default_rng(0).gumbel(size=(99, 3))).argmax(axis=1)


@pytest.fixture(scope="module")
def labels(indices):
    return [CLASSES[index].lower() for index in indices]


def split_mask(indices, texts, most_tokens=MOST_TOKENS):
    held, new = (softmax(own_logits(each, most_tokens=most_tokens), axis=1) for each in (HELD, texts))
    return new >= np.sort(held[np.arange(99), indices])[9]


def test_sets_are_those_of_the_models_own_logits(indices, labels):
    predictor = eacp.Predictor(make_pipeline(), "splitcp", batch_size=16).calibrate(pd.Series(HELD), labels)
    expected = split_mask(indices, NEW)
    for texts in (NEW, np.array(NEW), iter(NEW), pa.array(NEW), pd.Series(NEW, index=range(100, 160))):
        sets = predictor.predict(texts)
        assert np.array_equal(sets.mask, expected)
    assert sets.to_frame()["classes"][107] == [name for name, held in zip(CLASSES, expected[7], strict=True) if held]


def test_cut_texts_are_counted_and_the_limit_is_saved(indices, labels, tmp_path):
    texts = ["good " * 10, "bad " * 11, "fine " * 500]
    predictor = eacp.Predictor(make_pipeline(max_length=12, truncation=True), "splitcp")
    with pytest.warns(eacp.EacpWarning, match=f"^{sum(len(text.split()) > 10 for text in HELD)} of 99 texts"):
        predictor.calibrate(HELD, labels).save(tmp_path / "saved")
    with pytest.warns(eacp.EacpWarning, match="2 of 3 texts were cut at the model's limit of 12"):
        sets = eacp.load_predictor(tmp_path / "saved").predict(texts)
    assert np.array_equal(sets.mask, split_mask(indices, texts, 12))


@pytest.mark.filterwarnings("ignore:.*(learned from only|fell back)")
@pytest.mark.parametrize("method", ["auto", "tent+auto", "eata", "guard+auto"])
def test_a_saved_one_gives_the_same_sets_and_the_pipeline_is_unchanged(labels, method, tmp_path):
    pipeline = make_pipeline()
    predictor = eacp.Predictor(pipeline, method, batch_size=20, adaptation={"learning_rate": 0.05})
    predictor.calibrate(HELD, labels).save(tmp_path / "saved")
    sets, again = predictor.predict(NEW), eacp.load_predictor(tmp_path / "saved").predict(NEW)
    assert again.to_frame().equals(sets.to_frame())
    kinds = {file.suffix for file in (tmp_path / "saved").rglob("*.*") if file.name != "vocab.txt"}  # of transformers 4
    assert kinds == {".json", ".safetensors"}
    assert all(map(torch.equal, pipeline.model.parameters(), tiny_bert().parameters()))


def test_adapting_changes_the_outputs_but_not_their_order(indices, labels):
    def sets(rate):
        predictor = eacp.Predictor(make_pipeline(), "tent", batch_size=20, adaptation={"learning_rate": rate})
        return predictor.calibrate(HELD, labels).predict(NEW).mask

    assert np.array_equal(sets(0), split_mask(indices, NEW))
    assert not np.array_equal(sets(0.5), split_mask(indices, NEW))


def test_mistakes_name_the_remedy(labels, tmp_path):
    from transformers import ViTConfig, ViTForImageClassification, ViTImageProcessor, pipeline

    vit = ViTForImageClassification(ViTConfig(hidden_size=12, num_hidden_layers=1, intermediate_size=4))
    predictor = eacp.Predictor(make_pipeline()).calibrate(HELD, labels)
    predictor.save(tmp_path / "saved")
    for name in ("tokenizer.json", "vocab.txt"):
        (tmp_path / "saved" / "transformers" / name).unlink(missing_ok=True)
    for call, problem in [
        (lambda: predictor.predict("good"), "one text"),
        (lambda: predictor.predict([]), "no inputs"),
        (lambda: predictor.predict(pd.DataFrame({"text": NEW})), "one column"),
        (lambda: predictor.predict(pd.Series(["good", None])), "Row 1 .* not a text"),
        (lambda: predictor.calibrate(HELD), r"calibrate\(texts, labels\)"),
        (lambda: predictor.calibrate(HELD, ["great"] * 99), "none of the classes"),
        (lambda: eacp.load_predictor(tmp_path / "saved"), "Cannot rebuild|damaged"),
        (lambda: eacp.Predictor(make_pipeline(), "bn"), "no batch norm"),
        (lambda: eacp.Predictor(make_pipeline(), "deyo").calibrate(HELD, labels), "images only"),
        (
            lambda: eacp.Predictor(pipeline("image-classification", vit, image_processor=ViTImageProcessor())),
            "its .model",
        ),
    ]:
        with pytest.raises(eacp.InputError, match=problem):
            call()

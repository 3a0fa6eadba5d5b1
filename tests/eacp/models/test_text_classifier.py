import numpy as np
import pytest
import torch

from eacp.models.hardware import Hardware
from eacp.models.network import Network
from eacp.models.speed.speedups import reduce_matrices
from eacp.models.text.classifier import TextClassifier
from eacp.models.text.tokens import Tokeniser, token_limit
from tests.support.texts import MOST_TOKENS, WORDS, make_texts, own_logits, tiny_bert, tiny_tokenizer

transformers = pytest.importorskip("transformers")

AWKWARD = ["", "NA", "good [PAD] film", "映画\n хорошо", "good " * 100]
SMALL = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "initializer_range": 0.5}


def run(model, tokenizer, texts):
    network = Network(TextClassifier(model, tokenizer), Hardware("cpu", "fp32", 0))
    return network.predict_frozen(Tokeniser(tokenizer, MOST_TOKENS)(texts).ids)


def test_batching_by_length_gives_each_text_its_own_logits_and_features():
    model, texts = tiny_bert(), AWKWARD + make_texts(100)
    logits, features = run(model, tiny_tokenizer(), texts)
    np.testing.assert_allclose(logits, own_logits(texts), atol=1e-4)
    np.testing.assert_allclose(model.classifier(features), logits, atol=1e-5)


def test_rounding_the_matrices_once_changes_no_output():
    ids, hardware = Tokeniser(tiny_tokenizer(), MOST_TOKENS)(make_texts(8)).ids, Hardware("cpu", "bf16", 0)
    plain, reduced = (TextClassifier(tiny_bert(), tiny_tokenizer()) for _ in range(2))
    assert torch.equal(*(Network(each, hardware)(ids).logits for each in (plain, reduce_matrices(reduced, "bf16"))))


def test_little_padding_is_computed():
    model, texts, computed = tiny_bert(), make_texts(500), []
    model.bert.embeddings.word_embeddings.register_forward_pre_hook(lambda _, given: computed.append(given[0].numel()))
    run(model, tiny_tokenizer(), texts)
    assert sum(computed) < 1.15 * sum(len(text.split()) + 2 for text in texts)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("gpt2", {"pad_token_id": 0}),
        ("gpt2", {"pad_token_id": None}),
        (
            "xlnet",
            {"pad_token_id": 0, "d_model": 16, "n_head": 2, "d_head": 8, "d_inner": 16},
        ),  # reads the last place, padded or not
    ],
)
def test_other_families_give_their_own_logits(kind, settings):
    config = transformers.AutoConfig.for_model(kind, vocab_size=5 + len(WORDS), **SMALL, **settings)
    model, tokenizer = transformers.AutoModelForSequenceClassification.from_config(config).eval(), tiny_tokenizer()
    tokenizer.model_input_names = ["input_ids", "attention_mask"]
    texts = make_texts(20)
    np.testing.assert_allclose(run(model, tokenizer, texts).logits, own_logits(texts, model, tokenizer), atol=1e-4)


def test_a_text_counts_as_cut_from_one_token_over_the_limit():
    tokeniser = Tokeniser(tiny_tokenizer(), MOST_TOKENS)
    assert [tokeniser(["good " * words]).n_cut for words in (MOST_TOKENS - 2, MOST_TOKENS - 1, 10**5)] == [0, 1, 1]
    assert tokeniser(["good " * 99, "half a pair \ud83d"]).ids.shape == (2, MOST_TOKENS)


def test_the_limit_is_the_longest_row_that_roberta_takes():
    config = transformers.RobertaConfig(vocab_size=9, max_position_embeddings=20, intermediate_size=8, **SMALL)
    model = transformers.RobertaForSequenceClassification(config)
    limit = token_limit(model, tiny_tokenizer())
    model(torch.full((1, limit), 5))
    with pytest.raises((IndexError, RuntimeError)):
        model(torch.full((1, limit + 1), 5))


@pytest.mark.parametrize(
    ("kind", "sizes"),
    [
        (
            "bart",
            {"encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8, "init_std": 0.5},
        ),
        ("t5", {"num_layers": 1, "d_ff": 8, "d_kv": 4, "decoder_start_token_id": 0}),
    ],
)
def test_a_text_may_spell_out_the_end_token(kind, sizes):
    tokenizer = tiny_tokenizer()
    tokenizer.model_input_names = ["input_ids", "attention_mask"]
    tokens = {"vocab_size": 5 + len(WORDS), "pad_token_id": 0, "eos_token_id": tokenizer.sep_token_id}
    config = transformers.AutoConfig.for_model(kind, d_model=16, **tokens, **sizes)
    model = transformers.AutoModelForSequenceClassification.from_config(config).eval()
    texts = ["good [SEP] film", *make_texts(9), "bad very film", "[SEP] not [SEP]", "a [SEP]"]
    np.testing.assert_allclose(run(model, tokenizer, texts).logits, own_logits(texts, model, tokenizer), atol=1e-4)

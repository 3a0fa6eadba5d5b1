"""A head that does not choose one class is refused at every door."""

import pytest
import torch
import transformers
from texts import tiny_bert, tiny_tokenizer
from torch import nn

import eacp
from eacp.models.cards import make_card
from eacp.models.names import parse_model

other_heads = pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"problem_type": "multi_label_classification"}, "is multi-label"),
        ({"function_to_apply": "sigmoid"}, "is multi-label"),
        ({"problem_type": "regression"}, "is a regression model"),
        ({"id2label": {0: "score"}}, "one score"),
    ],
)
INPUTS, LABELS = torch.randn(30, 3, 16, 16, generator=torch.Generator().manual_seed(0)), torch.arange(30) % 2


def tiny_vit(**config):
    sizes = {"image_size": 16, "hidden_size": 12, "num_hidden_layers": 1, "intermediate_size": 4}
    return transformers.ViTForImageClassification(transformers.ViTConfig(**sizes, **config))


def text_pipeline(model, **options):
    return transformers.pipeline("text-classification", model, tokenizer=tiny_tokenizer(), device="cpu", **options)


class Wrapper(nn.Module):
    def __init__(self, inner, finish):
        super().__init__()
        self.inner, self.finish = inner, finish

    def forward(self, inputs):
        return self.finish(self.inner(inputs))


@other_heads
@pytest.mark.parametrize("build", [tiny_bert, tiny_vit])
def test_a_named_model_is_refused_by_its_config_alone(build, config, cause, tmp_path):
    build(**config).config.save_pretrained(tmp_path / "saved")
    with pytest.raises(eacp.InputError, match=cause):
        make_card(parse_model(f"hf:{tmp_path / 'saved'}"))


@other_heads
def test_a_live_model_is_refused(config, cause):
    wrapped = Wrapper(tiny_vit(**config), lambda output: output.logits)
    for model in (text_pipeline(tiny_bert(**config)), tiny_bert(**config), tiny_vit(**config), wrapped):
        with pytest.raises(eacp.InputError, match=cause):
            eacp.Predictor(model, "splitcp").calibrate(INPUTS, LABELS)


def test_a_pipeline_is_refused_for_a_sigmoid_but_not_for_giving_logits():
    with pytest.raises(eacp.InputError, match=r"This pipeline is multi-label \(function_to_apply is sigmoid"):
        eacp.Predictor(text_pipeline(tiny_bert(), function_to_apply="sigmoid"))
    for function in ("softmax", "none"):
        assert eacp.Predictor(text_pipeline(tiny_bert(), function_to_apply=function)).calibration is None


def test_one_score_serves_as_the_second_of_two_logits():
    model = tiny_vit(num_labels=1, problem_type="regression").eval()
    with pytest.raises(eacp.InputError, match="logits are 0 and z"):
        eacp.Predictor(Wrapper(model, lambda output: output.logits[:, 0]), "splitcp").calibrate(INPUTS, LABELS)
    padded = Wrapper(model, lambda output: nn.functional.pad(output.logits, (1, 0)))
    of_truth = (model(INPUTS).logits[:, 0] * (2 * LABELS - 1)).sigmoid()
    threshold = eacp.Predictor(padded, "splitcp").calibrate(INPUTS, LABELS, allow_chance=True).calibration.threshold
    assert threshold == pytest.approx(of_truth.sort()[0][2].item())


def test_a_backbones_config_says_nothing_of_a_new_head():
    backbone = tiny_vit(problem_type="multi_label_classification").vit
    model = nn.Sequential(Wrapper(backbone, lambda output: output.last_hidden_state[:, 0]), nn.Linear(12, 5))
    assert eacp.Predictor(model, "splitcp").calibrate(INPUTS, LABELS, allow_chance=True).calibration.n_classes == 5


def test_an_image_pipeline_with_a_sigmoid_is_not_told_to_pass_its_model():
    options = {"image_processor": transformers.ViTImageProcessor(), "function_to_apply": "sigmoid"}
    with pytest.raises(eacp.InputError, match="is multi-label"):
        eacp.Predictor(transformers.pipeline("image-classification", tiny_vit(), **options))

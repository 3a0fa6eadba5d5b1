import warnings

import numpy as np
import pytest
import torch
from torch import nn

import eacp
from eacp.conformal.outputs import as_outputs
from eacp.predict.harm import Harm, find_harm

PROBABLY = "Adapting with bn has probably hurt.*Only labels can show it. Use the adapter guard"
# Its usual answer has a logit of 3, so that one of 4 is sure, and one of 2 is not.
CLEAN = eacp.calibrate(3 * np.eye(10)[np.arange(50) % 10], np.arange(50) % 10)._stats
pytestmark = pytest.mark.filterwarnings("error:Adapting with")


def outputs_for(classes, sureness=4.0):
    return as_outputs(sureness * np.eye(10)[classes], False)


@pytest.mark.parametrize(
    ("rows", "lost", "gained", "is_said"),
    # P(Binomial(n, ½) ≤ gained) is 1/32, 1/64, 9/256 and 10/512 in the first four. The last two lose under and at 1%.
    [
        (100, 5, 0, False),
        (100, 6, 0, True),
        (100, 7, 1, False),
        (100, 8, 1, True),
        (100, 0, 30, False),
        (2000, 19, 0, False),
        (2000, 20, 0, True),
    ],
)
def test_with_labels_a_loss_is_said_when_luck_does_not_explain_it(rows, lost, gained, is_said):
    labels, place = np.arange(rows) % 9, np.arange(rows)
    frozen, adapted = np.where(place >= rows - gained, 9, labels), np.where(place < lost, 9, labels)
    harm = find_harm(outputs_for(frozen), outputs_for(adapted, 1), CLEAN, labels)
    wanted = ((lost + gained) / rows, 1 - gained / rows, 1 - lost / rows)
    assert harm == (pytest.approx((rows, *wanted)) if is_said else None)
    assert not harm or Harm.from_metrics(harm.as_metrics()) == harm


@pytest.mark.parametrize(
    ("rows", "overturned", "is_said"), [(100, 5, False), (100, 6, True), (1000, 29, False), (1000, 30, True)]
)
def test_without_labels_it_counts_the_sure_answers_that_were_overturned(rows, overturned, is_said):
    classes = np.arange(rows) % 10
    adapted = outputs_for((classes + (np.arange(rows) < overturned)) % 10, 2)
    assert find_harm(outputs_for(classes), adapted, CLEAN) == (Harm(rows, overturned / rows) if is_said else None)


def test_a_collapse_is_said_but_neither_doubt_alone_nor_overturning_a_model_in_doubt():
    classes = np.arange(100) % 10
    assert find_harm(outputs_for(classes), outputs_for(classes % 2, 9), CLEAN) == Harm(100, 0.8)
    assert find_harm(outputs_for(classes[:15]), outputs_for(classes[:15] % 2, 9), CLEAN) is None
    assert find_harm(outputs_for(classes), outputs_for(classes, 1), CLEAN) is None
    assert find_harm(outputs_for(classes, 2), outputs_for(9 - classes, 1), CLEAN) is None


def test_rows_are_paired_by_their_place_in_the_data():
    rng = np.random.default_rng(0)
    labels, order, few = rng.integers(10, size=200), rng.permutation(200), rng.permutation(200)[:80]
    frozen, adapted = (
        outputs_for(labels[few]),
        outputs_for(np.where(order < 50, (labels[order] + 1) % 10, labels[order])),
    )
    frozen.places, adapted.places = few, order
    assert find_harm(frozen, adapted, CLEAN, labels[order]) == pytest.approx(
        (80, np.mean(few < 50), 1, np.mean(few >= 50))
    )


def draw(labels):
    """Inputs that are their own logits."""
    return 6 * torch.eye(4)[labels] + torch.randn(len(labels), 4, generator=torch.Generator().manual_seed(0))


def predictor_for(method, *layers, **options):
    """Batch statistics remove what a batch's rows share: an offset, or their one class."""
    model, labels = nn.Sequential(nn.BatchNorm1d(4), *layers).eval(), torch.arange(200) % 4
    model[0].running_mean[:], model[0].running_var[:] = 1.5, 7.75
    nn.init.constant_(model[0].weight, 2)
    return eacp.Predictor(model, method, **options).calibrate(draw(labels), labels)


@pytest.mark.parametrize("window", [0, 256])
def test_a_predictor_warns_where_adapting_hurts_and_not_where_it_helps(window):
    predictor, mixed = predictor_for("bn+ecp2", window=window), torch.arange(128) % 4
    with pytest.warns(eacp.EacpWarning, match=PROBABLY):
        predictor.predict(draw(0 * mixed))
    faint = draw(mixed) / 10 + torch.tensor([1.0, 0, 0, 0])
    assert predictor.predict(faint).accuracy(mixed) > 0.95


def test_it_warns_with_a_few_labels_too():
    with pytest.warns(eacp.EacpWarning, match=PROBABLY):
        predictor_for("bn+certified").predict(draw([0] * 128), known=dict.fromkeys(range(30), 0))


def test_it_is_not_said_of_an_adapter_that_falls_back():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        predictor_for("guard", adaptation={"blend": 1}).predict(draw([0] * 128))
    assert [str(each.message)[:15] for each in said] == ["guard fell back"]


def test_the_frozen_model_sees_few_rows_of_a_long_stream_but_late_ones_too():
    class Watched(nn.Identity):
        seen = []  # noqa: RUF012

        def forward(self, inputs):
            self.seen.append(len(inputs))
            return inputs

    predictor = predictor_for("bn", Watched())
    Watched.seen.clear()
    predictor.predict(iter(draw(torch.arange(12_800) % 4).split(64)))
    assert 12_800 < sum(Watched.seen) < 12_800 + 800
    assert sum(Watched.seen[-50:]) < 50 * 64

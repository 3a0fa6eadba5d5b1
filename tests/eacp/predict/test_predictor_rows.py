"""Which row is which: through any sampler or loader, and when one row is bad."""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

import eacp

ROWS, CLASSES = 60, 60
# Every row is a class of its own, so a set says which row it was made for.
LABELS = torch.arange(ROWS)
INPUTS = torch.eye(ROWS) + 0.01 * torch.randn(ROWS, CLASSES, generator=torch.Generator().manual_seed(0))
DATA = TensorDataset(INPUTS, LABELS)
EVERY, SOME = list(range(ROWS)), [*range(59, 30, -1), 3, 7]


def predictor(method, **options):
    settings = {"entropy_margin": 5, "similarity_margin": 2, "fisher_images": 20}
    return eacp.Predictor(nn.LayerNorm(CLASSES), method, adaptation=settings, **options)


class Shuffling:
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return (self.items[place] for place in torch.randperm(len(self.items)))


class ShufflingData(IterableDataset):
    def __iter__(self):
        rows = EVERY.copy()
        random.shuffle(rows)
        return (DATA[row] for row in rows)


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = list(rows)

    def __iter__(self):
        while self.rows and (row := self.rows.pop(0)) is not None:
            yield DATA[row]


class Negating(DataLoader):
    def __iter__(self):
        return ((-inputs, labels) for inputs, labels in super().__iter__())


class OneIterator(DataLoader):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.batches = (batch for _ in range(99) for batch in DataLoader.__iter__(self))

    def __iter__(self):
        return (next(self.batches) for _ in range(len(self)))


def reusing_buffers():
    inputs, labels = torch.empty(10, CLASSES), torch.empty(10, dtype=torch.int64)
    for rows in LABELS.split(10):
        yield inputs.copy_(INPUTS[rows]), labels.copy_(rows)


def shuffled_batches():
    for rows in torch.randperm(ROWS).split(10):
        yield DATA[rows]


def handing_on(loader):
    yield from loader


KNOWABLE = {
    "subset": (lambda: DataLoader(DATA, 8, sampler=SubsetRandomSampler(SOME)), SOME),
    "subset of a tensor": (lambda: DataLoader(DATA, 8, sampler=SubsetRandomSampler(torch.tensor(SOME))), SOME),
    "replacement": (lambda: DataLoader(DATA, 8, sampler=RandomSampler(DATA, replacement=True)), EVERY),
    "batch sampler": (lambda: DataLoader(DATA, batch_sampler=BatchSampler(RandomSampler(DATA), 8, True)), EVERY),
    "batches as keys": (lambda: DataLoader(DATA, None, sampler=BatchSampler(RandomSampler(DATA), 8, False)), EVERY),
    "items are batches": (lambda: DataLoader([DATA[:25], DATA[25:30], DATA[30:]], None, shuffle=True), EVERY),
    "fixed": (lambda: DataLoader(DATA, 8, sampler=SOME), SOME),
    "fixed batches": (lambda: DataLoader(DATA, batch_sampler=[SOME[:5], SOME[5:]]), SOME),
    "distributed": (lambda: DataLoader(DATA, 8, sampler=DistributedSampler(DATA, 2, 1, shuffle=False)), EVERY[1::2]),
    "distributed shuffle": (lambda: DataLoader(DATA, 8, sampler=DistributedSampler(DATA, 1, 0)), EVERY),
    "in workers": (lambda: DataLoader(DATA, 8, shuffle=True, num_workers=1, persistent_workers=True), EVERY),
    "drops last": (lambda: DataLoader(DATA, 8, drop_last=True), EVERY),
    "batch sampler drops last": (lambda: DataLoader(DATA, batch_sampler=BatchSampler(SOME, 8, True)), SOME),
    "stream drops last": (lambda: DataLoader(Stream(SOME), 8, drop_last=True), SOME),
    "generator over a loader": (lambda: (batch for batch in DataLoader(DATA, 8, shuffle=False)), EVERY),
    "stream": (lambda: DataLoader(Stream(SOME), 8), SOME),
    "generator": (reusing_buffers, EVERY),
}
UNKNOWABLE = {
    "weighted": lambda: DataLoader(DATA, 8, sampler=WeightedRandomSampler([1] * ROWS, ROWS)),
    "own sampler": lambda: DataLoader(DATA, 8, sampler=Shuffling(LABELS)),
    "own batches": lambda: DataLoader(DATA, batch_sampler=Shuffling([EVERY[::3], EVERY[1::3], EVERY[2::3]])),
    "own class": lambda: Negating(TensorDataset(-INPUTS, LABELS), 8, shuffle=True),
    "one iterator": lambda: OneIterator(DATA, 8, shuffle=True),
    "iterable": lambda: DataLoader(ShufflingData(), 8),
    "one of two processes": lambda: DataLoader(DATA, 8, sampler=DistributedSampler(DATA, 2, 0)),
    "generator": shuffled_batches,
    "generator of a generator": lambda: (batch for batch in shuffled_batches()),
    "expression over a loader": lambda: (batch for batch in DataLoader(DATA, 8, shuffle=True)),
    "function over a loader": lambda: handing_on(DataLoader(DATA, 8, shuffle=True)),
}


@pytest.mark.parametrize("method", ["splitcp", "eta"])
@pytest.mark.parametrize("name", KNOWABLE)
def test_sets_come_in_the_documented_order(name, method):
    make, rows = KNOWABLE[name]
    assert predictor(method).calibrate(DATA).predict(make()).accuracy(rows) == 1


@pytest.mark.parametrize("name", [*KNOWABLE, *UNKNOWABLE])
def test_labels_stay_with_their_rows_when_calibration_adapts(name):
    make = UNKNOWABLE.get(name) or KNOWABLE[name][0]
    calibrated = predictor("eata+aps").calibrate(make())
    assert calibrated.calibration.threshold > 0.9
    # With labels astray, the adapted calibration would call for nearly every class.
    assert predictor("eata+auto").calibrate(make()).predict(INPUTS).mean_size < 2


@pytest.mark.parametrize("name", KNOWABLE)
def test_separate_labels_follow_the_same_order(name):
    make, rows = KNOWABLE[name]
    assert predictor("eata+auto").calibrate(make(), rows).calibration.threshold > 0.9


def test_an_order_that_no_one_can_know_is_not_passed_over():
    calibrated = predictor("splitcp").calibrate(DATA)
    for make in UNKNOWABLE.values():
        with pytest.raises(eacp.InputError, match=r"sets cannot be matched.*a list of its batches"):
            calibrated.predict(make())
        batches = list(make())
        assert calibrated.predict(batches).accuracy(torch.cat([labels for _, labels in batches])) == 1
        with pytest.raises(eacp.InputError, match=r"Pass batches of \(inputs, labels\)"):
            calibrated.calibrate(make(), LABELS)
    losing = DataLoader(INPUTS, 8, shuffle=True, collate_fn=lambda rows: torch.stack(rows[1:]))
    with pytest.raises(eacp.InputError, match="makes 7 inputs of 8 items"):
        predictor("eta").calibrate(DATA).predict(losing)


def test_a_loader_of_its_own_class_may_not_drop_rows():
    calibrated = predictor("splitcp").calibrate(DATA)
    with pytest.raises(eacp.InputError, match="would drop its last rows"):
        calibrated.predict(Negating(Stream(SOME), 8, drop_last=True))
    with pytest.raises(eacp.InputError, match="sets cannot be matched"):
        calibrated.predict(Negating(DATA, 8, drop_last=True))


def test_a_loader_sorted_by_class_is_shuffled_for_adapting():
    labels = LABELS // 20
    inputs = 5 * torch.eye(3)[labels] + INPUTS[:, :3]
    calibrated = eacp.Predictor(nn.BatchNorm1d(3), "bn").calibrate(inputs, labels)
    assert calibrated.predict(DataLoader(inputs, 20)).accuracy(labels) == 1


def test_a_stream_loses_no_row_between_calls():
    calibrated, loader = predictor("splitcp").calibrate(DATA), DataLoader(Stream([*EVERY[:30], None, *EVERY[30:]]), 10)
    assert calibrated.predict(loader).accuracy(EVERY[:30]) == 1
    assert calibrated.predict(loader).accuracy(EVERY[30:]) == 1


def normed(method, *layers):
    settings = {"entropy_margin": 5, "similarity_margin": 2}
    return eacp.Predictor(nn.Sequential(nn.BatchNorm1d(CLASSES), *layers), method, adaptation=settings, batch_size=30)


@pytest.mark.filterwarnings("ignore:guard fell back")
@pytest.mark.parametrize("method", ["ecp2", "bn+auto", "tent", "eata", "guard"])
@pytest.mark.parametrize(("value", "words"), [(np.nan, "NaN"), (np.inf, "an infinite value")])
def test_a_bad_input_is_named_and_leaves_no_trace(method, value, words):
    bad = INPUTS.clone()
    bad[41, 2] = value
    calibrated = normed(method).calibrate(DATA)
    before = calibrated.predict(INPUTS)
    for attempt in (calibrated.predict, lambda inputs: calibrated.calibrate(inputs, LABELS)):
        with pytest.raises(eacp.InputError, match=f"Row 41 of the inputs holds {words}"):
            attempt(bad)
    with pytest.raises(eacp.InputError, match="Row 1 of the inputs"):
        calibrated.predict(bad[40:43])
    assert calibrated.predict(INPUTS).entropy_quantile == before.entropy_quantile


def test_an_infinity_that_only_batch_statistics_mind_is_named():
    masked = INPUTS.clone()
    masked[41, 2] = -np.inf
    assert normed("splitcp").calibrate(DATA).predict(masked).accuracy(LABELS) == 1
    with pytest.raises(eacp.InputError, match="Row 41 of the inputs"):
        normed("bn").calibrate(DATA).predict(masked)


def test_a_model_that_fills_in_nan_may_be_given_it():
    model, gaps = nn.Sequential(nn.BatchNorm1d(CLASSES)), INPUTS.masked_fill(INPUTS < 0, np.nan)
    model.register_forward_pre_hook(lambda _, given: given[0].nan_to_num())
    assert eacp.Predictor(model, "bn").calibrate(gaps, LABELS).predict(gaps).accuracy(LABELS) == 1

"""The copies are planted, so which rows they are is known."""

import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy.special import softmax
from sklearn.datasets import make_classification
from sklearn.ensemble import RandomForestClassifier
from sklearn.tree import DecisionTreeClassifier

from eacp import InputError
from eacp.data.overlap import find_copies
from eacp.data.selection import choose_rows, keep_apart
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.data.textset import TextSet

pytestmark = pytest.mark.filterwarnings("ignore:Many probabilities")


def read(name):
    return choose_rows(DataSource(str(name)).read(TableSettings()), None, 0, skip_unreadable=False, mask_classes=True)


def simulate(rows, classes=6, seed=0):
    rng = np.random.default_rng(seed)
    logits = rng.normal(size=(rows, classes)) * 2
    return logits, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)


@pytest.fixture
def save(tmp_path):
    def make(name, values, labels, kind="logits"):
        np.savez(tmp_path / name, labels=labels, **{kind: values})
        return read(tmp_path / f"{name}.npz")

    return make


@pytest.mark.parametrize(("classes", "count"), [(6, 1), (6, 200), (2, 200)])
def test_rows_copied_into_another_file_are_left_out_in_any_order_and_precision(save, classes, count):
    logits, labels = simulate(1000, classes)
    rows = np.random.default_rng(1).permutation(np.arange(500 - count, 1000))
    shift, calibration = (
        save("shift", logits[rows].astype(np.float32), labels[rows]),
        save("clean", logits[:500], labels[:500]),
    )
    rest, n_overlap = keep_apart(shift, calibration, "default")
    assert (sorted(rows[[*map(int, rest.ids)]]), n_overlap) == ([*range(500, 1000)], count)
    assert keep_apart(shift, calibration, "authors") == (shift, count)


def test_a_copy_is_found_as_rounded_probabilities_in_a_table(save, tmp_path):
    logits, labels = simulate(1000)
    table = pd.DataFrame(softmax(logits, axis=1)).add_prefix("prob_").assign(label=labels)
    table[300:].to_csv(tmp_path / "shift.csv", index=False, float_format="%.6f")
    found = find_copies(read(tmp_path / "shift.csv"), save("clean", logits[:500], labels[:500]))
    assert found <= set(range(200))
    assert len(found) >= 190  # rounding twice moves a few


def test_one_file_as_both_is_refused_and_its_halves_are_apart(save):
    whole = save("clean", *simulate(300))
    with pytest.raises(InputError, match=r"Every row of .* calibration=DATA#calibration shifts=DATA#test"):
        keep_apart(whole, whole, "default")
    half, other = (read(f"{whole.name}#{name}") for name in ("calibration", "test"))
    assert keep_apart(whole, half, "default")[0].ids == other.ids
    assert not find_copies(other, half)


def test_the_outputs_for_corrupted_copies_are_found_but_not_other_rows_in_the_same_order_of_classes(save):
    logits, labels = simulate(600)
    calibration = save("clean", logits[:300], labels[:300])
    noisy = logits[:300] / 2 + np.random.default_rng(1).normal(size=(300, 6)) / 2
    assert len(find_copies(save("noisy", noisy, labels[:300]), calibration)) == 300
    one, other = (np.concatenate([np.flatnonzero(labels == k)[at : at + 35] for k in range(6)]) for at in (0, 35))
    assert not find_copies(save("one", logits[one], labels[one]), save("other", logits[other], labels[other]))


@pytest.mark.parametrize("classes", [2, 5])
@pytest.mark.parametrize(
    "model", [RandomForestClassifier(10), RandomForestClassifier(), DecisionTreeClassifier(max_depth=5)]
)
def test_votes_that_are_equal_by_chance_stay(save, model, classes):
    x, y = make_classification(2500, n_informative=6, n_classes=classes, class_sep=2, random_state=0)
    votes = model.set_params(random_state=0).fit(x[2000:], y[2000:]).predict_proba(x[:2000])
    assert {*map(tuple, votes[:500])} & {*map(tuple, votes[500:])}
    calibration = save("clean", votes[:500], y[:500], "probabilities")
    assert not find_copies(save("new", votes[500:], y[500:2000], "probabilities"), calibration)
    with pytest.raises(InputError, match="calibration data"):
        keep_apart(save("copy", votes[:500].astype(np.float32), y[:500], "probabilities"), calibration, "default")


def test_copies_among_votes_that_cannot_be_picked_out_are_refused(save):
    x, y = make_classification(2000, n_informative=6, n_classes=3, class_sep=2, random_state=0)
    votes = RandomForestClassifier(random_state=0).fit(x[1500:], y[1500:]).predict_proba(x[:1500])
    with pytest.raises(InputError, match="cannot be told from the rest"):
        find_copies(*(save(str(at), votes[at : at + 1000], y[at : at + 1000], "probabilities") for at in (500, 0)))


def texts(name, lines):
    return TextSet.of(name, name, [*map(str, range(len(lines)))], lines, ["a"] * len(lines))


def test_long_texts_are_copies_and_short_ones_only_where_a_file_was_copied():
    long = [
        f"This is review number {number}, and it goes on for a while, as reviews tend to do." for number in range(60)
    ]
    short = [f"order {number}" for number in range(60)]
    calibration = texts("clean", [*long[:30], "ok", "thanks", *short[:30]])
    assert find_copies(texts("new", ["ok", "thanks", "ok", *long[28:], *short[25:]]), calibration) == {3, 4}
    assert find_copies(texts("copy", short[:40][::-1]), calibration) == set(range(10, 40))


@pytest.fixture
def photos(tmp_path):
    def make(name, seed, change=lambda pixels: pixels, suffix="png"):
        for number, pixels in enumerate(np.random.default_rng(seed).integers(0, 256, (24, 6, 6, 3), np.uint8)):
            (folder := tmp_path / name / "ab"[number % 2]).mkdir(parents=True, exist_ok=True)
            large = np.asarray(Image.fromarray(pixels).resize((48, 48)))
            Image.fromarray(change(large).clip(0, 255).astype(np.uint8)).save(folder / f"{number}.{suffix}")
        return tmp_path / name

    return make


def test_images_are_copies_by_content_and_never_by_name_alone(photos):
    clean, other = photos("clean", 0), photos("other", 1)
    assert not find_copies(read(other), read(clean))
    shutil.copy(clean / "a/0.png", other / "a/renamed.png")
    shift = read(other)
    assert [shift.ids[row] for row in find_copies(shift, read(clean))] == ["a/renamed.png"]


def test_corrupted_images_are_copies_whoever_corrupted_them(photos):
    noise = np.random.default_rng(1).normal(0, 20, (48, 48, 3))
    clean, foggy = photos("clean", 0), photos("foggy", 0, lambda pixels: pixels / 3 + 120 + noise, "jpg")
    for shift in (foggy, f"{clean}@fog:3"):
        assert len(find_copies(read(shift), read(clean))) == 24

import zipfile
from fractions import Fraction

import numpy as np
import pytest

from eacp import InputError
from eacp.data.saved import read_saved_outputs
from eacp.data.tables.columns import TableSettings

LOGITS = np.float16([[1.5, -2, 0.5], [-0.5, 3, 1]])
PROBABILITIES = np.array([[0.5, 0.25, 0.25], [0, 0.125, 0.875]])
SCORES = np.array([[0.5, 0.5, 1], [0.75, 0.25, 0.25]])


def read(path, outputs="auto"):
    return read_saved_outputs(path, TableSettings(outputs=outputs))


def save(folder, **arrays):
    np.savez_compressed(folder / "outputs.npz", **arrays)
    return folder / "outputs.npz"


@pytest.mark.parametrize(
    "arrays",
    [
        {"logits": LOGITS, "labels": [2, 0]},
        {"Logits": LOGITS, "targets": [[2.0], [0.0]], "features": np.ones((2, 5)), "preds": [0, 1]},
        {"probs": PROBABILITIES, "logits": LOGITS, "y": [b"2", b"0"]},
        {"outputs": LOGITS, "labels": [[0, 0, 1], [1, 0, 0]]},
        {"arr_0": LOGITS, "arr_1": [2, 0]},
    ],
)
def test_npz(tmp_path, arrays):
    saved = read(save(tmp_path, **arrays))
    assert (saved.values.tolist(), saved.values.dtype, saved.labels) == (LOGITS.tolist(), np.float16, ["2", "0"])
    assert (saved.are_probabilities, saved.row_numbers) == (False, [])


def test_npy(tmp_path):
    np.save(tmp_path / "outputs.npy", PROBABILITIES)
    saved = read(tmp_path / "outputs.npy")
    assert (saved.values.tolist(), saved.are_probabilities, saved.labels) == (PROBABILITIES.tolist(), True, None)


@pytest.mark.parametrize(
    ("name", "values", "outputs", "are_probabilities", "wanted", "reason"),
    [
        ("smx", PROBABILITIES, "auto", True, PROBABILITIES, "sums to 1"),
        ("logits", PROBABILITIES, "auto", True, PROBABILITIES, "despite the name 'logits'"),
        ("probs", LOGITS, "auto", False, LOGITS, "despite the name 'probs'"),
        ("probs", PROBABILITIES * 100, "auto", True, PROBABILITIES, "percentages"),
        ("probs", np.log([[0.5, 0.5]]), "probabilities", False, np.log([[0.5, 0.5]]), "logarithms"),
        ("scores", SCORES, "probabilities", True, [[0.25, 0.25, 0.5], [0.6, 0.2, 0.2]], "scaled"),
        ("smx", PROBABILITIES, "logits", False, PROBABILITIES, "you say so"),
        ("logits", [[0, -np.inf], [1, 2]], "auto", False, [[0, -np.inf], [1, 2]], "negative"),
    ],
)
def test_probabilities_are_told_from_logits(tmp_path, name, values, outputs, are_probabilities, wanted, reason):
    saved = read(save(tmp_path, **{name: values}), outputs)
    np.testing.assert_allclose(saved.values, wanted)
    assert saved.are_probabilities is are_probabilities
    assert reason in saved.reason


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"scores": SCORES}, "sigmoid.*outputs="),
        ({"smx": [[0.5, 0.5], [0.5, 0.5], [-1, 3]]}, "seem to be probabilities.* row 2"),
        ({"logits": [[0, 1], [np.nan, 1]]}, "NaN.* row 1"),
        ({"logits": LOGITS.T, "labels": [2, 0]}, r"shape \(3, 2\) but 'labels'"),
        ({"logits": [0.5, 1.5], "labels": [1, 0]}, "single logit"),
        ({"logits": LOGITS, "digit": [2, 0]}, "'digit'.*label_column"),
        ({"logits": LOGITS, "labels": np.array([2, 0], object)}, "Python objects"),
        ({"first": LOGITS, "second": LOGITS}, "several sets"),
        ({"features": LOGITS, "labels": [2, 0]}, "no array 'logits'"),
    ],
)
def test_faulty_arrays_are_refused(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, **arrays))


def test_a_huge_shape_is_refused_from_the_header(tmp_path):
    with zipfile.ZipFile(tmp_path / "outputs.npz", "w") as archive, archive.open("logits.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f4", "fortran_order": False, "shape": (10**7, 1000)})
    with pytest.raises(InputError, match="the limit is"):
        read(tmp_path / "outputs.npz")


@pytest.mark.parametrize("suffix", [".npz", ".npy", ".pt"])
@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 cut short", b"<html>"])
def test_damaged_files(tmp_path, suffix, content):
    (path := tmp_path / f"outputs{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=path.name):
        read(path)


def test_tensors(tmp_path):
    import torch

    logits, labels = torch.tensor(LOGITS).bfloat16().requires_grad_(), torch.tensor([2, 0])
    batches = {"logits": list(logits.split(1)), "labels": [2, 0]}
    for number, content in enumerate([{"logits": logits, "labels": labels}, (logits, labels), batches]):
        torch.save(content, path := tmp_path / f"{number}.pt")
        saved = read(path)
        assert (saved.values.tolist(), saved.labels) == (LOGITS.tolist(), ["2", "0"])
    torch.save({"logits": logits, "labels": Fraction(1)}, path := tmp_path / "object.pt")
    with pytest.raises(InputError, match="more than tensors"):
        read(path)

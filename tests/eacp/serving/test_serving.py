"""How a logged model reads a request, and what it answers. tests/released describes the models."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import entropy

import eacp

RELEASED = Path(__file__).parents[2] / "released"
FOR_OUTPUTS = RELEASED / "outputs-model-1" / "data" / "predictor"
NAMES = ["cat", "dog", "fox"]
ROWS = np.random.default_rng(0).dirichlet([9] * 3, 30)
FRAME = pd.DataFrame(ROWS, columns=NAMES)


def load(folder=FOR_OUTPUTS):
    return eacp._load_pyfunc(str(folder))


def changed(tmp_path, **changes):
    file = shutil.copytree(FOR_OUTPUTS, tmp_path / "model") / "outputs-model.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))
    return file.parent


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame.to_numpy().tolist(),
        lambda frame: frame.to_numpy().astype(str),
        lambda frame: pd.DataFrame(frame.to_numpy()),
        lambda frame: frame[["fox", "cat", "dog"]],
        lambda frame: frame[["fox", "cat", "dog"]].assign(id=0.01, label="cat", tags=[[1, 2, 3]] * len(frame)),
        lambda frame: frame[["fox", "cat", "dog"]].add_prefix("prob_").assign(id=0.01, seconds=0),
        lambda frame: frame[["fox", "cat", "dog"]].to_dict("list"),
        lambda frame: frame[["fox", "cat", "dog"]].to_dict("records"),
        lambda frame: pd.DataFrame({"id": 1, "day": 2, "probabilities": frame.to_numpy().tolist()}),
    ],
)
@pytest.mark.parametrize("count", [1, 30])
def test_each_form_of_request_gives_the_same_sets(form, count):
    served = load().predict(form(FRAME[:count]))
    assert served["error"].isna().all()
    assert served.to_dict("records") == load().predict(ROWS[:count]).to_dict("records")


def test_single_rows_get_splitcp_until_the_window_can_judge():
    model = load()
    served = pd.concat([model.predict(row) for row in ROWS])
    assert served["rule"].tolist() == ["splitcp"] * 19 + ["ecp2"] * 11
    scales = [1] * 19 + [np.median(entropy(ROWS[:seen], axis=1)) ** 2 for seen in range(20, 31)]
    assert served["threshold"].tolist() == pytest.approx(0.1 / np.array(scales))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ([np.nan] * 3, "NaN"),
        ([0.5, None, 0.5], "missing"),
        ([0.5, "half", 0], "no number"),
        ([np.inf, 0, 0], "infinite"),
        ([2.0, -1.5, 0.5], "not logits"),
        ([0.3, 0.3, 0.3], "no distribution"),
        ([0.5, 0.5], "not 3 numbers"),
        (None, "not 3 numbers"),
    ],
)
def test_an_unreadable_row_gets_an_error_and_leaves_no_trace(row, words):
    model, untroubled, rows = load(), load(), ROWS.tolist()
    assert words in model.predict([row, [0.0] * 3])["error"][0]
    # 19 rows are one too few to judge by, and the next call fills the window.
    served = model.predict([*rows[:4], row, *rows[4:19]]).to_dict("records")
    assert [name for name, value in served.pop(4).items() if value is not None] == ["error"]
    assert served == untroubled.predict(rows[:19]).to_dict("records")
    assert model.predict(rows[19]).to_dict("records") == untroubled.predict(rows[19]).to_dict("records")


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        (FRAME.rename(columns={"fox": "owl"}), "'fox' cannot be found"),
        (FRAME[["cat", "dog"]], "'fox' cannot be found"),
        (FRAME[:0], "no rows"),
        ({"cat": [1], "dog": [0], "fox": []}, "differ in length"),
        ("cat", "Send a table"),
    ],
)
def test_a_fault_of_the_whole_request_fails_it(request_, words):
    with pytest.raises(eacp.InputError, match=words):
        load().predict(request_)


def test_an_infinite_threshold_is_still_json(tmp_path):
    served = load(changed(tmp_path, settings={"floor": False})).predict([[1, 0, 0]] * 20)
    json.dumps(served.to_dict("records"), allow_nan=False)
    assert (served["size"][0], served["threshold"][0] > 1) == (0, True)


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"version": 2}, "newer eacp"), ({"classes": ["cat"]}, "damaged"), ({"method": "mine"}, "Unknown method 'mine'")],
)
def test_a_model_that_cannot_be_read_says_why(tmp_path, changes, words):
    with pytest.raises(eacp.InputError, match=words) as raised:
        load(changed(tmp_path, **changes))
    assert " --" not in str(raised.value)


def test_a_model_for_outputs_imports_only_the_core_and_pandas():
    program = f"""
import sys
sys.modules.update(dict.fromkeys("torch pydantic pyarrow PIL sklearn timm safetensors yaml rich filelock".split()))
import eacp
print(eacp._load_pyfunc({str(FOR_OUTPUTS)!r}).predict([[0.05, 0.8, 0.15]])["classes"][0])
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "['dog', 'fox']"


def test_a_network_that_takes_arrays_names_the_rows_that_it_cannot_read():
    model = load(RELEASED / "predictor-2")
    served = model.predict(np.array([[np.nan, 0.5], [0.09, 0.91], [None, 1], [0.11, 0.89]]))
    assert served["indices"].tolist() == [None, [1], None, [1, 0]]
    assert served["error"].notna().tolist() == [True, False, True, False]
    assert served["threshold"][1] == pytest.approx(0.1)
    assert model.predict(np.full((1, 2), np.nan))["error"].notna().all()
    with pytest.raises(eacp.InputError, match="4 classes"):
        model.predict(np.full((2, 4), 0.25))
    assert model.predict(np.array([[0.09, 0.91]]))["indices"][0] == [1]


def test_a_model_of_format_1_answers_as_any_other():
    served = load(RELEASED / "predictor-1").predict(np.log([[0.09, 0.91], [np.nan, 1]]))
    assert (served["indices"].tolist(), served["error"].isna().tolist()) == ([[1], None], [True, False])

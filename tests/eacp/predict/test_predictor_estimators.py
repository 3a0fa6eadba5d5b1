"""Predictor on models with predict_proba."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_svmlight_file
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_extraction import DictVectorizer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

import eacp

rng = np.random.default_rng(0)
Y = rng.integers(3, size=600)
X = rng.normal(size=(600, 3)) + 1.5 * np.eye(3)[Y]
FIT, HELD, NEW = slice(200), slice(200, 399), slice(400, 600)
NAMES = np.array(["fox", "cat", "dog"])
TABLE = pd.DataFrame(X, columns=list("abc"))
TEXTS = [" ".join(f"{name}{round(value)}" for name, value in zip("abc", row, strict=True)) for row in X]


def split_sets(model, held, labels, new):
    """Of 199 rows at α = 0.1, the 20th smallest probability of the true class is the threshold."""
    columns = [list(model.classes_).index(label) for label in labels]
    threshold = np.sort(model.predict_proba(held)[np.arange(199), columns])[19]
    return [model.classes_[row >= threshold].tolist() for row in model.predict_proba(new)]


def names_of(sets):
    return [sets.names(row) for row in range(len(sets))]


@pytest.fixture
def model():
    return LogisticRegression().fit(X[FIT], NAMES[Y[FIT]])


class Wrapper:
    def __init__(self, answer):
        self.lock, self.predict_proba = threading.Lock(), answer


@pytest.mark.parametrize(
    ("inputs", "first_step"),
    [
        (X, StandardScaler()),
        (X.tolist(), StandardScaler()),
        (sparse.csr_matrix(X), StandardScaler(with_mean=False)),
        (TABLE, make_column_transformer((StandardScaler(), ["c", "a"]))),
        (pl.DataFrame(X, schema=list("abc")), StandardScaler()),
        (TEXTS, TfidfVectorizer()),
        (pd.Series(TEXTS), TfidfVectorizer()),
        (TABLE.to_dict("records"), DictVectorizer()),
    ],
    ids=["array", "lists", "sparse", "pandas", "polars", "texts", "series", "dicts"],
)
def test_inputs_reach_a_pipeline_as_they_are(inputs, first_step):
    labels = NAMES[Y]
    model = make_pipeline(first_step, LogisticRegression()).fit(inputs[FIT], labels[FIT])
    predictor = eacp.Predictor(model, "splitcp").calibrate(inputs[HELD], labels[HELD])
    expected = split_sets(model, inputs[HELD], labels[HELD], inputs[NEW])
    assert names_of(predictor.predict(inputs[NEW])) == expected
    assert names_of(predictor.predict(inputs[400:401])) == expected[:1]


@pytest.mark.parametrize("classes", [[1, 2, 3], [2, 1, 7], [-1, 1, 1], [True, False, True], [1.0, 0.0, 5.0], [*"210"]])
def test_classes_come_from_the_model(classes, tmp_path):
    labels = np.array(classes)[Y]
    model = LogisticRegression().fit(X[FIT], labels[FIT])
    expected = split_sets(model, X[HELD], labels[HELD], X[NEW])
    predictor = eacp.Predictor(model, "splitcp").calibrate(X[HELD], pd.Series(labels[HELD]))
    predictor.calibration.save(tmp_path / "saved.json")
    later = eacp.Predictor(model, "splitcp")
    later.calibration = eacp.load_calibration(tmp_path / "saved.json")
    for sets in (predictor.predict(X[NEW]), later.predict(X[NEW])):
        assert repr(names_of(sets)) == repr(expected)
        assert sets.coverage(labels[NEW]) == np.mean([y in each for y, each in zip(labels[NEW], expected, strict=True)])


def test_the_default_method_is_auto(model):
    shifted = 0.4 * X[NEW]
    sets = eacp.Predictor(model).calibrate(X[HELD], NAMES[Y[HELD]]).predict(shifted)
    by_hand = eacp.calibrate(model.predict_proba(X[HELD]), NAMES[Y[HELD]], probabilities=True, classes=model.classes_)
    masks = {rule: by_hand.predict(model.predict_proba(0.4 * X[NEW]), rule).mask for rule in ("auto", "ecp2")}
    assert np.array_equal(sets.mask, masks["auto"])
    assert not np.array_equal(sets.mask, masks["ecp2"])


def test_small_calls_look_at_the_window(model):
    predictor = eacp.Predictor(model).calibrate(X[HELD], NAMES[Y[HELD]])
    shifted = pd.DataFrame(0.4 * X[NEW], index=range(1000, 1200))
    with pytest.warns(eacp.EacpWarning, match="needs 20 inputs"):
        first = predictor.predict(shifted[:5])
    assert names_of(first) == split_sets(model, X[HELD], NAMES[Y[HELD]], shifted[:5])
    predictor.predict(shifted[5:190])
    last = predictor.predict(shifted[190:])
    pd.testing.assert_frame_equal(last.to_frame(), predictor.predict(shifted).to_frame()[190:])


def test_threads_and_copies_get_the_same_sets(model):
    predictor = eacp.Predictor(model).calibrate(X[HELD], NAMES[Y[HELD]])
    lots = [scale * X[NEW] for scale in np.linspace(0.2, 1, 16)]
    expected = [list(pickle.loads(pickle.dumps(predictor)).predict(lot)) for lot in lots]
    with ThreadPoolExecutor(4) as pool:
        assert list(map(list, pool.map(predictor.predict, lots))) == expected


def test_an_estimator_that_is_fitted_again_counts_from_the_next_calibration(model):
    predictor = eacp.Predictor(model, "splitcp").calibrate(X[HELD], NAMES[Y[HELD]])
    before = split_sets(model, X[HELD], NAMES[Y[HELD]], X[NEW])
    model.fit(X[:30], Y[:30] + 1)
    assert names_of(predictor.predict(X[NEW])) == before
    predictor.calibrate(X[HELD], Y[HELD] + 1)
    assert names_of(predictor.predict(X[NEW])) == split_sets(model, X[HELD], Y[HELD] + 1, X[NEW])


def test_a_wrapper_whose_model_changes_is_refused(model):
    wrapper = Wrapper(lambda rows: pd.DataFrame(model.predict_proba(rows), columns=model.classes_))
    predictor = eacp.Predictor(wrapper, "splitcp").calibrate(X[HELD], NAMES[Y[HELD]])
    assert names_of(predictor.predict(iter(X[NEW]))) == split_sets(model, X[HELD], NAMES[Y[HELD]], X[NEW])
    model.fit(X[:30], NAMES[Y[:30]])
    with pytest.raises(eacp.InputError, match="no longer answers as it did"):
        predictor.predict(X[NEW])
    assert len(predictor.calibrate(X[HELD], NAMES[Y[HELD]]).predict(X[NEW])) == 200


def test_a_wrapper_may_draw_lots_and_leave_its_classes_unnamed(model):
    wrapper = Wrapper(lambda rows: model.predict_proba(rows + rng.normal(size=rows.shape) / 10).tolist())
    predictor = eacp.Predictor(wrapper).calibrate(X[HELD], NAMES[Y[HELD]], classes=model.classes_)
    assert predictor.predict(X[NEW]).coverage(NAMES[Y[NEW]]) > 0.8


def test_a_wrappers_columns_are_matched_by_name(model):
    wrapper = Wrapper(lambda rows: pd.DataFrame(model.predict_proba(rows), columns=model.classes_)[NAMES])
    wrapper.classes_ = model.classes_
    sets = eacp.Predictor(wrapper, "splitcp").calibrate(X[HELD], NAMES[Y[HELD]]).predict(X[NEW])
    assert names_of(sets) == split_sets(model, X[HELD], NAMES[Y[HELD]], X[NEW])


def test_names_may_replace_a_plain_count_but_not_contradict_the_model(model):
    counted = eacp.Predictor(LogisticRegression().fit(X[FIT], Y[FIT]))
    assert counted.calibrate(X[HELD], NAMES[Y[HELD]], classes=NAMES).calibration.classes == list(NAMES)
    with pytest.raises(eacp.InputError, match="another order"):
        eacp.Predictor(model).calibrate(X[HELD], NAMES[Y[HELD]], classes=NAMES)
    with pytest.raises(eacp.InputError, match="another order"):
        eacp.Predictor(model).calibration = counted.calibration
    with pytest.raises(eacp.InputError, match="classes are 1, 2, 3"):
        eacp.Predictor(LogisticRegression().fit(X, Y + 1)).calibrate(X, Y + 1, classes=NAMES)
    with pytest.raises(eacp.InputError, match="3 classes, not 2"):
        eacp.Predictor(LogisticRegression().fit(X, Y > 0)).calibration = counted.calibration
    with pytest.raises(eacp.InputError, match="read them as logits"):
        counted.calibration = eacp.calibrate(model.predict_proba(X), Y, probabilities=False)


TWO_TARGETS = np.column_stack([Y > 0, Y < 2, X[:, 0] > 0]).astype(int)


@pytest.mark.parametrize(
    ("make", "problem"),
    [
        (lambda: LogisticRegression, "Pass a fitted instance"),
        (LogisticRegression, "not fitted"),
        (lambda: make_pipeline(StandardScaler(), LogisticRegression()), "not fitted"),
        (lambda: GridSearchCV(LogisticRegression(), {}), "not fitted"),
        (lambda: Wrapper(LogisticRegression().predict_proba), "not fitted"),
        (lambda: LinearSVC().fit(X, Y), "no predict_proba.*CalibratedClassifierCV"),
        (lambda: RandomForestClassifier(2).fit(X, 0 * Y), "one class alone"),
        (lambda: RandomForestClassifier(2).fit(X, TWO_TARGETS), "3 targets at once"),
        (lambda: Wrapper(MultiOutputClassifier(LogisticRegression()).fit(X, TWO_TARGETS).predict_proba), "3 targets"),
        (lambda: OneVsRestClassifier(LogisticRegression()).fit(X, TWO_TARGETS), "multi-label"),
        (lambda: LogisticRegression().fit(X[:, :2], Y), "predict_proba failed .*3 features"),
        (lambda: Wrapper(lambda rows: np.full(len(rows), 0.5)), r"shape \(600,\)"),
        (lambda: Wrapper(lambda rows: pd.Series(np.full(len(rows), 0.5))), r"shape \(600,\)"),
        (lambda: Wrapper(lambda rows: np.full((len(rows), 3), np.nan)), "NaN or infinity for row 0"),
        (lambda: len, "anything with predict_proba"),
    ],
)
def test_a_model_that_cannot_serve_is_refused(make, problem):
    with pytest.raises(eacp.InputError, match=problem):
        eacp.Predictor(make()).calibrate(X, Y)


def test_mistaken_calls_name_the_remedy(model, tmp_path):
    texts = make_pipeline(TfidfVectorizer(), LogisticRegression()).fit(TEXTS, Y)
    predictor = eacp.Predictor(texts).calibrate(TEXTS, Y)
    for call, problem in [
        (lambda: eacp.Predictor(model, "eacp2"), "cannot adapt.*auto"),
        (lambda: eacp.Predictor(model, device="cuda"), "device is for torch"),
        (lambda: eacp.Predictor(model, probabilities=False), "Leave it out"),
        (lambda: eacp.Predictor(model).predict(X), r"calibrate\(X, y\) first"),
        (lambda: eacp.Predictor(model).calibrate(X), "needs labels"),
        (lambda: predictor.predict(TEXTS[0]), "one text"),
        (lambda: predictor.predict([]), "no inputs"),
        (lambda: predictor.predict(pd.DataFrame({"text": TEXTS})), "the column of texts"),
        (lambda: predictor.save(tmp_path / "saved"), r"pickle.*calibration\.save"),
    ]:
        with pytest.raises(eacp.InputError, match=problem):
            call()
    assert not list(tmp_path.iterdir())


INDEXES = {
    "plain": pd.RangeIndex(200),
    "shuffled": pd.Index(rng.permutation(200)),
    "overlapping": pd.RangeIndex(1, 201),
    "texts": pd.Index([f"row {row}" for row in range(200)], name="id"),
    "days": pd.date_range("2020-01-01", periods=200),
    "pairs": pd.MultiIndex.from_product([range(20), list("abcdefghij")]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_rows_go_by_the_inputs_index_or_by_position(model, index):
    inputs, labels = pd.DataFrame(X[NEW], index=index), pd.Series(NAMES[Y[NEW]], index=index)
    predictor = eacp.Predictor(model, "certified").calibrate(X[HELD], NAMES[Y[HELD]])
    calibration, outputs = predictor.calibration, pd.DataFrame(model.predict_proba(X[NEW]), index, model.classes_)
    sets = calibration.predict(outputs, "splitcp")
    table, expected = sets.to_frame(), split_sets(model, X[HELD], NAMES[Y[HELD]], X[NEW])
    pd.testing.assert_index_equal(table.index, index)
    assert table["classes"].tolist() == expected
    held, new = (model.predict_proba(rows).max(axis=1) for rows in (X[HELD], X[NEW]))
    assert table["p_value"].tolist() == pytest.approx([(1 + np.sum(held <= top)) / 200 for top in new])
    assert table["size"].tolist() == list(map(len, expected))
    assert [model.classes_[each].tolist() for each in table["indices"]] == expected

    rows = sets.sample(40)
    by_position = dict(zip(rows, labels.iloc[rows], strict=True))
    later = calibration.certify(outputs.to_numpy(), by_position).predict(outputs.to_numpy()[::2], "certified")
    for known in (by_position, pd.Series(by_position), labels.iloc[rows], labels.iloc[rows].to_dict()):
        assert sets.audit(known).coverage == np.mean([label in expected[row] for row, label in by_position.items()])
        for certified in (
            predictor.predict(inputs, known=known),
            calibration.predict(outputs, "certified", known=known),
        ):
            assert certified.to_frame()["classes"].iloc[rows].tolist() == [[label] for label in by_position.values()]
            assert certified.to_frame().index.equals(index)
        assert list(predictor.certify(inputs, known).predict(inputs.iloc[::2])) == list(later)


def test_keys_that_could_be_either_are_never_read_silently(model):
    predictor = eacp.Predictor(model, "certified").calibrate(X[HELD], NAMES[Y[HELD]])
    inputs, labels = (pd.DataFrame(X[NEW], INDEXES["shuffled"]), pd.Series(NAMES[Y[NEW]], INDEXES["shuffled"]))
    for known in (labels.iloc[:30], dict(enumerate(labels.iloc[:30]))):
        with pytest.raises(eacp.InputError, match="could be positions or the inputs' index"):
            predictor.predict(inputs, known=known)
    for index, keys, problem in [
        (range(1, 201), range(30), "row 0, which the inputs' index lacks"),
        (np.arange(200) // 2, range(30), "row 0, which the inputs' index has more than once"),
        (range(500, 700), [500] * 30, "row 500 more than once"),
    ]:
        with pytest.raises(eacp.InputError, match=problem):
            predictor.predict(pd.DataFrame(X[NEW], index), known=pd.Series("cat", keys))


def test_a_model_without_doubt_is_said_to_be_blind_to_shift():
    tree, labels = DecisionTreeClassifier(random_state=0).fit(X[FIT], X[FIT, 0] > 0), X[HELD, 0] > 0
    with pytest.warns(eacp.EacpWarning, match="neither auto nor an estimate can see a shift") as caught:
        eacp.Predictor(tree).calibrate(X[HELD], labels)
    assert len(caught) == 1


def test_a_forest_on_drifting_sensors(shared_data):
    def read(batch):
        readings, gases = load_svmlight_file(shared_data / "gas" / f"batch{batch}.dat")
        return readings.toarray(), gases

    (inputs, gases), (later, truth) = map(np.concatenate, zip(read(1), read(2), strict=True)), read(4)
    fit, held = np.split(np.random.default_rng(0).permutation(len(gases))[:699], [500])
    forest = RandomForestClassifier(20, random_state=0).fit(inputs[fit], gases[fit])
    plain, auto = (eacp.Predictor(forest, rule).calibrate(inputs[held], gases[held]) for rule in ("splitcp", "auto"))
    assert names_of(plain.predict(later)) == split_sets(forest, inputs[held], gases[held], later)
    assert auto.predict(later).coverage(truth) > plain.predict(later).coverage(truth)
    assert forest.predict_proba(later)[auto.predict(later).mask].all()


def test_the_command_line_warns_of_a_single_tree_too(quick_eacp, tmp_path):
    tree = DecisionTreeClassifier(random_state=0).fit(X[FIT], Y[FIT])
    np.savez(tmp_path / "clean.npz", probabilities=tree.predict_proba(X[HELD]), labels=Y[HELD])
    done = quick_eacp("calibrate", tmp_path / "clean.npz", "--out", tmp_path / "calibration.json")
    assert (done.exit_code, done.stderr.count("certain of every row")) == (0, 1)


@pytest.mark.parametrize(
    ("name", "advice"),
    [("forest.joblib", "Save its probabilities"), ("out/MODEL.PKL", "Save its probabilities"), ("a/b", "hf:a/b")],
)
def test_the_command_line_says_how_to_bring_such_a_model(quick_eacp, tmp_path, model, name, advice):
    np.savez(tmp_path / "clean.npz", probabilities=model.predict_proba(X[HELD]), labels=Y[HELD])
    done = quick_eacp("calibrate", tmp_path / "clean.npz", "--model", name, "--out", tmp_path / "calibration.json")
    assert (done.exit_code, advice in done.stderr, "timm:" in done.stderr) == (2, True, False)


def test_a_model_in_place_of_its_outputs_is_sent_to_predictor(model):
    with pytest.raises(eacp.InputError, match=r"not the LogisticRegression itself. Call eacp.Predictor\(model\)"):
        eacp.calibrate(model, X[HELD], NAMES[Y[HELD]])


def test_texts_for_a_bare_network_are_sent_to_a_pipeline():
    torch = pytest.importorskip("torch")
    with pytest.raises(eacp.InputError, match="give Predictor a transformers pipeline"):
        eacp.Predictor(torch.nn.Linear(3, 3), "auto").calibrate(TEXTS[HELD], Y[HELD])


def test_a_series_goes_with_a_table_by_index_or_is_refused():
    table, labels = TABLE.set_axis(TABLE.index + 1), pd.Series(Y, TABLE.index + 1)
    model = LogisticRegression().fit(table[FIT], Y[FIT])
    held, its_labels = table[HELD].sample(frac=1, random_state=0), labels[HELD]
    outputs = pd.DataFrame(model.predict_proba(held), held.index)
    sets = eacp.Predictor(model).calibrate(held, its_labels.loc[held.index]).predict(held)
    in_order = its_labels.loc[held.index]
    for takes_labels in (
        lambda given: eacp.Predictor(model).calibrate(held, given).calibration.threshold,
        lambda given: eacp.calibrate(outputs, given).threshold,
        lambda given: sets.coverage_table(in_order, groups=given),
        sets.coverage,
    ):
        wanted = takes_labels(in_order.to_numpy())
        for given in (its_labels, labels, in_order, in_order.reset_index(drop=True)):
            assert takes_labels(given) == wanted
        with pytest.raises(eacp.InputError, match="another index"):
            takes_labels(its_labels.set_axis(its_labels.index + 5))
    whole = eacp.Predictor(model).calibrate(TABLE[HELD], pd.Series(Y)).calibration
    assert whole.threshold == eacp.Predictor(model).calibrate(TABLE[HELD], Y[HELD]).calibration.threshold
    # New outputs are numbered in order, whether or not their rows were shuffled.
    with pytest.raises(eacp.InputError, match="another index"):
        eacp.calibrate(outputs.reset_index(drop=True), in_order.set_axis(in_order.index - 201))


class ByPosition:
    """As LightGBM reads a table."""

    def __init__(self, model):
        self.model, self.classes_ = model, model.classes_

    def predict_proba(self, table):
        return self.model.predict_proba(np.asarray(table))


@pytest.mark.parametrize("kind", [pd.DataFrame, lambda table: pl.DataFrame(table.to_dict("list"))])
def test_features_go_by_the_names_that_they_had_at_calibration(model, kind, tmp_path):
    first = eacp.Predictor(ByPosition(model)).calibrate(kind(TABLE[HELD]), NAMES[Y[HELD]])
    first.calibration.save(tmp_path / "saved.json")
    (later := eacp.Predictor(ByPosition(model), "splitcp")).calibration = eacp.load_calibration(tmp_path / "saved.json")
    for table in (TABLE[NEW][["c", "a", "b"]], TABLE[NEW].assign(id=7)[["id", "b", "a", "c"]]):
        assert names_of(later.predict(kind(table))) == split_sets(model, X[HELD], NAMES[Y[HELD]], X[NEW])
    with pytest.raises(eacp.InputError, match="columns b, c, d, but at calibration they had a, b, c"):
        later.predict(kind(TABLE[NEW].set_axis(["b", "c", "d"], axis=1)))


class OneAgainstAll:
    """As LightGBM's multiclassova, whose rows do not sum to 1."""

    classes_ = np.arange(3)

    def __init__(self):
        self.models = [LogisticRegression().fit(X[FIT], Y[FIT] == each) for each in self.classes_]

    def predict_proba(self, rows):
        return np.column_stack([model.predict_proba(rows)[:, 1] for model in self.models])

    def predict(self, rows):
        return self.predict_proba(rows).argmax(axis=1)


def test_one_against_all_gives_the_sets_of_its_scaled_scores():
    predictor = eacp.Predictor(OneAgainstAll(), "splitcp").calibrate(X[HELD], Y[HELD])
    wanted = split_sets(OneVsRestClassifier(LogisticRegression()).fit(X[FIT], Y[FIT]), X[HELD], Y[HELD], X[NEW])
    assert names_of(predictor.predict(X[NEW])) == wanted
    assert [predictor.predict(X[NEW][[row]]).names(0) for row in range(200)] == wanted


@pytest.mark.parametrize("has_ids", [False, True])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_sheet_shows_the_texts_that_were_saved_beside_the_outputs(quick_eacp, tmp_path, model, has_ids, suffix):
    calibration, new, sets, sheet = (tmp_path / name for name in ("c.json", f"new.{suffix}", "sets.csv", "sheet.csv"))
    eacp.Predictor(model).calibrate(X[HELD], NAMES[Y[HELD]]).calibration.save(calibration)
    ids = [f"r{row}" if has_ids else str(row) for row in range(200)]
    table = pd.DataFrame(model.predict_proba(X[NEW]), columns=model.classes_).assign(text=TEXTS[NEW])
    getattr(table.assign(id=ids) if has_ids else table, f"to_{suffix}")(new, index=False)
    assert quick_eacp("predict", new, "--calibration", calibration, "--out", sets).exit_code == 0
    assert quick_eacp("audit", sets, "--sample", 20, "--out", sheet).exit_code == 0
    shown = pd.read_csv(sheet, dtype=str)
    assert shown["text"].tolist() == [TEXTS[NEW][ids.index(name)] for name in shown["id"]]


def test_a_calibration_for_another_version_of_the_model_is_refused(model):
    calibration = eacp.Predictor(model, model_version="may").calibrate(X[HELD], NAMES[Y[HELD]]).calibration
    eacp.Predictor(model, model_version="may").calibration = calibration
    with pytest.raises(eacp.InputError, match="version 'may' of the model, not 'june'"):
        eacp.Predictor(model, model_version="june").calibration = calibration

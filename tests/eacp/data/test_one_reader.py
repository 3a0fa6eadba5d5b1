"""Ids, classes, labels and groups come out the same from any form of a table."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import eacp
from eacp.conformal.classes.names import Classes
from eacp.conformal.strata import read_groups
from eacp.data.listing import class_indices
from eacp.data.sources import DataSource
from eacp.data.tables import formats
from eacp.data.tables.columns import TableSettings
from eacp.errors import EacpWarning, InputError

NAMES = ["cat", "dog", "fox"]
ROWS = [[0.5, 0.125, 0.375], [0.25, 0.625, 0.125], [0.125, 0.25, 0.625]]
FRAME = pd.DataFrame(ROWS, columns=NAMES)
every_format = pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(frame, suffix, *, index=False):
    if suffix == "jsonl":
        frame.to_json("t.jsonl", orient="records", lines=True)
    else:
        getattr(frame, f"to_{suffix}")(f"t.{suffix}", index=index)
    return f"t.{suffix}"


def read(name, *, has_model=False, **chosen):
    settings = TableSettings(**chosen)
    return DataSource(name).in_run(settings, has_model=has_model).read(settings)


def by_name(saved):
    return pd.DataFrame(saved.values(), columns=saved.class_names)[NAMES].to_numpy().tolist()


@every_format
@pytest.mark.parametrize("ids", [["007", "7", "NA"], ["1.10", "1.1", "1e3"], [2**53 + 1, 2**53, 0]])
def test_ids_are_kept_exactly_and_outrank_other_columns(suffix, ids):
    saved = read(save(FRAME.assign(filename=["a.png", "b.png", "c.png"], id=ids), suffix))
    assert (saved.row_names(), by_name(saved)) == ([*map(str, ids)], ROWS)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("index", [pd.RangeIndex(1, 4), pd.Index([9, 4, 6]), pd.Index([*"xyz"])])
@pytest.mark.parametrize("name", [None, "id", "case_id"])
def test_a_pandas_index_is_the_id(suffix, index, name):
    index, keep = index.rename(name), None if suffix == "parquet" else True
    assert read(save(FRAME.set_axis(index), suffix, index=keep)).row_names() == [*map(str, index)]
    texts = pd.DataFrame({"text": ["a", "b", "c"]}, index)
    assert read(save(texts, suffix, index=keep), has_model=True).ids == [*map(str, index)]


def test_a_named_column_that_is_missing_is_not_passed_over():
    name = save(FRAME.assign(id=[1, 2, 3], label=NAMES), "csv")
    with pytest.raises(InputError, match="no column 'ticket', which file_column"):
        read(name, file_column="ticket")
    with pytest.warns(EacpWarning, match="no column 'gold'.*so 'label' is read"):
        read(name, label_column="gold")
    with pytest.raises(InputError, match="no column 'gold'"):
        read(save(FRAME.assign(target=NAMES), "csv"), label_column="gold")


def ranked(row):
    return sorted(zip(NAMES, row, strict=True), key=lambda pair: -pair[1])


@every_format
@pytest.mark.parametrize(
    "record",
    [
        lambda row: {"probabilities": dict(ranked(row))},
        lambda row: {"scores": [{"label": name, "score": score} for name, score in ranked(row)]},
        lambda row: {"labels": [name for name, _ in ranked(row)], "scores": [score for _, score in ranked(row)]},
    ],
    ids=["mapping", "records", "ranked"],
)
def test_classes_go_by_name(suffix, record):
    saved = read(save(pd.DataFrame(map(record, ROWS)).assign(label=NAMES), suffix))
    assert (by_name(saved), saved.labels) == (ROWS, NAMES)


def test_one_hot_labels_do_not_name_the_scores():
    frame = pd.DataFrame({"labels": [[1, 0], [1, 0]], "logits": [[0.5, -1.5], [-0.5, 1.5]]})
    assert read(save(frame, "jsonl")).values().tolist() == frame["logits"].tolist()


@pytest.mark.parametrize("title", ["Model,resnet", "Model,resnet\nAccuracy,0.93\n", "Rows,2", "prob,prob"])
def test_a_title_as_wide_as_the_table(tmp_path, title):
    (tmp_path / "t.csv").write_text(f"{title}\ncat,dog\n0.25,0.75\n0.5,0.5\n")
    assert (read("t.csv").class_names, len(read("t.csv"))) == (["cat", "dog"], 2)


def test_a_class_called_text_makes_no_header(tmp_path):
    (tmp_path / "t.csv").write_text("body,kind\na,table\nb,text\nc,text\n")
    texts = read("t.csv", has_model=True, text_column="body", label_column="kind")
    assert (texts.texts, texts.labels) == ([*"abc"], ["table", "text", "text"])


def test_a_class_may_be_called_id_and_a_logit_be_infinite():
    assert read(save(FRAME.set_axis(["p_en", "p_id", "p_no"], axis=1), "csv")).class_names == ["en", "id", "no"]
    assert read(save(FRAME.assign(cat=-np.inf), "csv")).class_names == NAMES


@pytest.mark.parametrize("delimiter", ",; ")
def test_too_many_columns_are_refused_before_the_rows_are_read(tmp_path, monkeypatch, delimiter):
    monkeypatch.setattr("eacp.data.tables.delimited.from_rows", None)
    (tmp_path / "t.csv").write_text("A title\n\n\n" + 2 * (delimiter.join(["0.5"] * 100_001) + "\n"))
    with pytest.raises(InputError, match="100,001 columns"):
        read("t.csv")


def test_a_row_with_other_classes_is_refused():
    rows = [{"cat": 0.5, "dog": 0.5}, {"cat": 0.5, "owl": 0.5}]
    with pytest.raises(InputError, match="row 2 does not name the same classes"):
        read(save(pd.DataFrame({"probabilities": rows}), "jsonl"))


@pytest.mark.filterwarnings("ignore:Many probabilities")
def test_parquets_maps_and_sparks_vectors():
    pq.write_table(pa.table({"probs": pa.array(map(ranked, ROWS), pa.map_(pa.string(), pa.float64()))}), "m.parquet")
    assert by_name(read("m.parquet")) == ROWS
    vectors = [{"type": 0, "size": 3, "indices": [2], "values": [1.0]}, {"type": 1, "values": ROWS[0]}]
    pq.write_table(pa.table({"probability": vectors, "prediction": [2.0, 0.0]}), "s.parquet")
    assert read("s.parquet").values().tolist() == [[0, 0, 1], ROWS[0]]


@pytest.mark.parametrize(("names", "wanted"), [(NAMES, [2, 1, 0]), (["LABEL_0", "LABEL_1", "LABEL_2"], [0, 1, 2])])
def test_a_class_label_goes_by_name_if_the_model_has_such_names(names, wanted):
    about = {"info": {"features": {"label": {"names": NAMES[::-1], "_type": "ClassLabel"}}}}
    table = pa.table({"text": [*"abc"], "label": [0, 1, 2]}, metadata={"huggingface": json.dumps(about)})
    pq.write_table(table, "t.parquet")
    assert class_indices(read("t.parquet", has_model=True), Classes(3, names)) == wanted


@every_format
@pytest.mark.parametrize(
    ("cells", "groups", "indices"),
    [
        ([True, False, True], ["True", "False", "True"], [1, 0, 1]),
        (["true", "FALSE", "True"], ["True", "False", "True"], [1, 0, 1]),
        ([["1"], ["0"], ["1"]], ["1", "0", "1"], [1, 0, 1]),
        (["001", "000", "001"], ["001", "000", "001"], [1, 0, 1]),
    ],
)
def test_labels_and_groups_are_the_same_in_any_file(suffix, cells, groups, indices):
    frame = pd.DataFrame({"prob_0": [0.25] * 3, "prob_1": [0.75] * 3, "label": cells, "site": cells})
    saved = read(save(frame, suffix), group_column="site")
    assert (saved.groups, class_indices(saved, saved.classes())) == (groups, indices)
    assert read_groups(cells, 3).tolist() == groups


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("cp1251", ["кот", "ПЁС", "лиса"]), ("cp1251", ["да", "no", "x"]), ("cp1252", ["café", "à voir", "maçã"])],
)
def test_a_spreadsheets_export(tmp_path, encoding, names):
    text = FRAME.set_axis(names, axis=1).assign(LABEL=names).to_csv(sep=";", decimal=",", index_label="ID")
    lines = ["Export, week 7;;;;", ";;;;", *text.splitlines(), ";;;;"]
    (tmp_path / "t.csv").write_bytes("\r\n".join(lines).encode(encoding))
    saved = read("t.csv")
    assert (saved.values().tolist(), saved.class_names, saved.labels) == (ROWS, names, names)


def test_another_code_page_is_refused(tmp_path):
    (tmp_path / "t.csv").write_bytes("text\n这个产品非常好\n".encode("gbk"))
    with pytest.raises(InputError, match="Save it as UTF-8"):
        read("t.csv", has_model=True)


@every_format
def test_no_table_is_said_to_hold_images_unless_it_does(suffix):
    with pytest.raises(InputError, match="no columns of outputs"):
        DataSource(save(pd.DataFrame({"id": [*"ab"], "name": [*"xy"], "label": [0, 1]}), suffix)).refuse_without_model()


def test_a_dataframe_has_the_classes_that_its_file_has():
    logits = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=NAMES)
    labels, frame = logits.idxmax(axis=1).tolist(), logits.assign(id=range(30), confidence=0.5, note="x")
    calibration = eacp.calibrate(frame, labels, allow_chance=True)
    assert calibration.classes == read(save(frame.assign(label=labels), "csv")).class_names == NAMES


@every_format
@pytest.mark.parametrize(
    "command", ["predict {} --calibration c.csv --out sets.csv", "run --calibration c.csv --shift {} --dry-run"]
)
def test_a_table_is_parsed_once_in_a_run(quick_eacp, monkeypatch, suffix, command):
    rng = np.random.default_rng(0)
    rows = rng.dirichlet([0.5] * 3, 400)
    frame = pd.DataFrame(rows, columns=NAMES).assign(label=rng.multinomial(1, rows).argmax(axis=1), text="hello")
    frame[:200].to_csv("c.csv", index=False)
    name, parsed, parse = save(frame[200:], suffix), [], formats.read_table
    monkeypatch.setattr(formats, "read_table", lambda path: parsed.append(path.name) or parse(path))
    run = quick_eacp(*command.format(name).split())
    assert (run.exit_code, sorted(parsed)) == (0, ["c.csv", name]), run.stderr

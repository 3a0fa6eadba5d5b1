import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eacp import InputError
from eacp.data.saved import holds_outputs, list_saved, read_saved_outputs
from eacp.data.tables.columns import TableSettings
from eacp.store.shards import Shard, ShardRows, write_shard

LOGITS = [[1.5, -2.25, 0.5], [-0.5, 3.0, -1.75], [0.25, 0.75, 2.5]]
LABELS = ["2", "0", "1"]


def table(header, row):
    lines = (row.format(*logits, n=n, y=LABELS[n]) for n, logits in enumerate(LOGITS))
    return "\n".join([*filter(None, [header]), *lines]) + "\n"


def write(folder, text):
    (folder / "outputs.csv").write_text(text)
    return folder / "outputs.csv"


def read(path, **settings):
    return read_saved_outputs(path, TableSettings(**settings))


CLEAN = table("label,logit_0,logit_1,logit_2", "{y},{0},{1},{2}")


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace("-", "−"),
        "# " + CLEAN.replace(",", " "),
        "Outputs, run 3\n\n" + CLEAN,
        table("Logit 2,Target,Logit 0,Logit 1", "{2},{y},{0},{1}"),
        table(",0,1,2,label", "{n},{0},{1},{2},{y}"),
        table("label,2,0,1", "{y},{2},{0},{1}"),
        table("0,1,2,3", "{0},{1},{2},{y}"),
        table(",0,1,2,3", "{n},{y},{0},{1},{2}"),
        table("", "{0},{1},{2},{y}"),
        table("", "{n},{y},{0},{1},{2}"),
        table("", "{n}.png,{0},{1},{2},{y}"),
        table("id,label,pred,confidence,c0,c1,c2", "7{n},{y},1,0.5,{0},{1},{2}"),
        table("file,y,logit_0,logit_1,logit_2,prob_0,prob_1,prob_2", "{n}.png,{y},{0},{1},{2},0.5,0.25,0.25"),
        table("label,feat_0,feat_1,z_0,z_1,z_2", "{y},0.1,0.2,{0},{1},{2}"),
        table("label,class_0_logit,class_1_logit,class_2_logit", "{y},{0},{1},{2}"),
        table("label,pred_label,pred_score,0,1,2", "{y},1,0.5,{0},{1},{2}"),
        table("label,logit_0,logit_1,logit_2,logit_max,notes", "{y},{0},{1},{2},3.5,"),
        table("label,V1,V2,V3", "{y},{0},{1},{2}"),
        table("file,label,logits", '{n}.png,{y},"[{0}, {1}, {2}]"'),
        table("", '{{"label": {y}, "logits": [{0}, {1}, {2}]}}'),
    ],
)
def test_every_form_reads_like_the_clean_one(tmp_path, text):
    saved = read(path := write(tmp_path, text))
    assert (saved.values.tolist(), saved.labels) == (LOGITS, LABELS)
    assert list_saved("outputs", path, TableSettings()).classes().names is None
    assert holds_outputs(path)
    assert not saved.are_probabilities


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("cat,file,sea snake", ["cat", "file", "sea snake"]),
        ("logit_cat,logit_sea_snake,logit_7up", ["cat", "sea_snake", "7up"]),
        ("date,h,target", ["date", "h", "target"]),
        ("sharp,out of focus,out of frame", ["sharp", "out of focus", "out of frame"]),
        ("normal,type1,type2", ["normal", "type1", "type2"]),
        ("n09193705,n01751748,n01440764", ["n09193705", "n01751748", "n01440764"]),
    ],
)
def test_columns_named_after_classes(tmp_path, header, names):
    text = table(f"index,label,{header},prediction,confidence", "{n},{y},{0},{1},{2},1,0.5")
    saved = read(write(tmp_path, text))
    assert (saved.values.tolist(), saved.class_names, saved.row_numbers) == (LOGITS, names, [2, 3, 4])


@pytest.mark.parametrize("header", ["a,b,c,label", "0,1,2,label"])
def test_a_class_whose_probability_is_always_rounded_to_zero(tmp_path, header):
    saved = read(write(tmp_path, f"{header}\n0,0.25,0.75,1\n0,0.5,0.5,2\n"))
    assert (saved.values.tolist(), saved.are_probabilities) == ([[0, 0.25, 0.75], [0, 0.5, 0.5]], True)


@pytest.mark.parametrize("header", ["", "0,1,2", ",0,1,2", "logit_0,logit_1,logit_2"])
def test_outputs_without_labels(tmp_path, header):
    saved = read(write(tmp_path, table(header, "{n}," * header.startswith(",") + "{0},{1},{2}")))
    assert (saved.values.tolist(), saved.labels) == (LOGITS, None)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("file,label\na.png,1", False),
        ("a.png 1\nb.png 2", False),
        ("file,label,width,height,fold\na.png,1,640.5,480.5,0", False),
        ("file,label,blur,brightness\na.png,1,0.3,0.9\nb.png,0,0.1,0.2", False),
        ("file,label,blur_score,quality_score\na.png,1,0.3,0.9", False),
        ("file,label,x1,y1,x2,y2\na.png,1,0.1,0.2,0.8,0.9", False),
        ("ImageId,PredictionString\nILSVRC2012_val_00048981,n03995372 85 1 499 272", False),
        ("file,label,cat,dog\na.png,1,0.3,0.7", True),
        ("file,label,cat,dog\na.png,dog,2.3,1.5", True),
        ("file,label,0,1\na.png,1,2.3,1.5", True),
        ("file,label,cat,dog\na.png,dog,2.3,1.5\nb.png,cat,2.1,1.2\nc.png,owl,2.2,1.1", False),
        ("", False),
    ],
)
def test_outputs_are_told_from_manifests(tmp_path, text, wanted):
    assert holds_outputs(write(tmp_path, text)) is wanted


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("3.0", "nan"), "NaN.* row 3"),
        (CLEAN.replace("1.5,-2.25,0.5", ",,"), "empty outputs in row 2"),
        (CLEAN.replace("1.5", "oops"), "row 2 has 'oops' in place of a number"),
        (CLEAN.replace("1.5,-2.25,0.5", "oops,oops,oops"), "row 2 has 'oops'"),
        (CLEAN.replace("1.5", '"1,500"'), "row 2 has '1,500'"),
        (CLEAN.replace("3.0,", ""), "empty outputs in row 3"),
        (CLEAN.replace("3.0", "3,0"), "row 3 has more cells"),
        (CLEAN.replace("logit_2", "logit_3"), "skip or repeat 2"),
        (CLEAN.replace("label", "digit"), "'digit'.*label_column"),
        ("id,p0,p1\na.png,0.5,0.5\nMean,0.5,0.5\n", "row 3 .* sum up"),
        ("label,cat,dog,fox\n1,0.5,,1.5\n", "empty outputs in row 2"),
        ("label,p1,p2\n1,0.5,0.5\n", "count from 1"),
        ("0.5,0.5,0\n0.25,0.75,0\n", "column of zeros"),
        ("label,logit_0,logit_1\n", "no rows of outputs"),
    ],
)
def test_faulty_tables_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        list_saved("outputs", write(tmp_path, text), TableSettings()).classes()


def test_what_a_file_holds_is_judged_anew_once_it_changes(tmp_path):
    assert holds_outputs(write(tmp_path, "file,label,cat,dog\na.png,1,0.3,0.7"))
    assert not holds_outputs(write(tmp_path, "file,label,cat,dog\na.png,1,0.3,0.9"))


@pytest.mark.parametrize(
    ("header", "wanted"),
    [
        ("logit_=1+1,logit_+b,logit_@c", ["=1+1", "+b", "@c"]),
        ("logit_<=50K,logit_>50K,logit_other", ["<=50K", ">50K", "other"]),
        ("A+_logit,A-_logit,B_logit", ["A+", "A-", "B"]),
        ("logit:=a,logit:=b,logit:=c", ["a", "b", "c"]),
        ("logit-a,logit = b,logit->c", ["a", "b", "c"]),
    ],
)
def test_a_sign_that_belongs_to_a_class_stays_in_its_name(tmp_path, header, wanted):
    assert read(write(tmp_path, table(header, "{0},{1},{2}"))).class_names == wanted


def test_a_label_column_with_an_unusual_name(tmp_path):
    assert read(write(tmp_path, CLEAN.replace("label", "digit")), label_column="Digit").labels == LABELS


@pytest.mark.parametrize(("labels", "wanted"), [([2, 0, 1], LABELS), ([None] * 3, None)])
def test_a_shard_of_the_cache(tmp_path, labels, wanted):
    shard = Shard(ShardRows(["a.png", "b.png", "c.png"], ["0a", "1b", "2c"], labels), {})
    write_shard(path := tmp_path / "0.parquet", shard, np.float32(LOGITS), np.full((3, 5), 0.5, np.float32))
    saved = read(path)
    assert (saved.values.tolist(), saved.values.dtype, saved.labels) == (LOGITS, np.float32, wanted)
    assert holds_outputs(path)


def test_faulty_parquet(tmp_path):
    pq.write_table(pa.table({"logits": [[0.5, 1.5], [0.5]]}), path := tmp_path / "outputs.parquet")
    with pytest.raises(InputError, match="row 2 has 1 outputs, not 2"):
        read(path)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match=r"Cannot read .* as Parquet"):
        read(path)


@given(order=st.permutations(range(12)), seed=st.integers(0, 99), form=st.sampled_from([",", ";", "parquet"]))
def test_numbered_columns_are_read_back_in_order(tmp_path_factory, order, seed, form):
    logits = np.random.default_rng(seed).normal(size=(4, 12))
    columns = {f"logit_{k}": logits[:, k].tolist() for k in order} | {"label": [11, 0, 3, 3]}
    path = tmp_path_factory.mktemp("outputs") / "outputs"
    if form == "parquet":
        pq.write_table(pa.table(columns), path)
    else:
        text = "\n".join(form.join(map(str, row)) for row in [columns, *zip(*columns.values(), strict=True)])
        path.write_text(text.replace(".", ",") if form == ";" else text)
    saved = read(path)
    assert (saved.values.tolist(), saved.labels) == (logits.tolist(), ["11", "0", "3", "3"])

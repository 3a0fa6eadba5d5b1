import csv
import io
import json
import unicodedata

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eacp import InputError
from eacp.data.listing import refuse_faults
from eacp.data.manifests import read_manifest
from eacp.data.tables.columns import TableSettings

FILES = ["a.png", "sub/my photo.JPEG", "café.jpg"]
LABELS = ["3", "NA", "great white shark"]
CLEAN = "file,label\na.png,3\nsub/my photo.JPEG,NA\ncafé.jpg,great white shark\n"
BODY = CLEAN.partition("\n")[2]
BARE = BODY.replace(".png", "").replace(".JPEG", "").replace(".jpg", "")


def lay_out(folder, *files):
    for file in files:
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).touch()
    return folder


@pytest.fixture
def folder(tmp_path):
    return lay_out(tmp_path, *FILES)


def read(folder, text, encoding="utf-8", **settings):
    (folder / "list.csv").write_bytes(text.encode(encoding))
    return read_manifest("data", folder / "list.csv", TableSettings(**settings))


def numbered(text):
    return "".join(f"{row},{line}\n" for row, line in enumerate(text.splitlines()))


@pytest.mark.parametrize(
    ("text", "first_row"),
    [
        *((CLEAN.replace(",", delimiter), 2) for delimiter in (",", ";", "\t", "|", " ", " , ", "   ")),
        *((BODY.replace(",", delimiter), 1) for delimiter in ",;\t "),
        (BARE, 1),
        ("sep=;\n" + CLEAN.replace(",", ";"), 3),
        ("Labels, checked; March\n\n" + CLEAN, 4),
        ("Name,Holiday photos\n" + CLEAN, 3),
        ("Images\n" + BODY, 2),
        ("Labels for a.png\n" + CLEAN, 3),
        ("Image ID,Class Name\n" + BARE, 2),
        ("# file label\n" + BODY.replace(",", " "), 2),
        ("scan,TARGET\n" + BODY, 2),
        ("0,1\n" + BODY, 2),
        (",file,label\n" + numbered(BODY), 2),
        (",0,1\n" + numbered(BODY), 2),
        ("file,label\n" + numbered(BODY), 2),
        (numbered(BODY), 1),
        ("id,path,label,width\n" + numbered(BODY).replace("\n", ",640\n"), 2),
        (CLEAN.replace("sub/", ".\\sub\\"), 2),
        (CLEAN.replace("sub/my photo.JPEG", "SUB/My Photo.jpeg"), 2),
        (CLEAN.replace("my photo", "my\xa0photo"), 2),
        (unicodedata.normalize("NFD", CLEAN), 2),
        (CLEAN.replace("\n", "\r\n") + ",\r\n\r\n", 2),
    ],
)
def test_every_form_reads_like_the_clean_one(folder, text, first_row):
    images = read(folder, text)
    assert (images.ids, images.labels, images.faults) == (FILES, LABELS, [])
    assert images.row_numbers == [first_row, first_row + 1, first_row + 2]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(folder, encoding):
    assert read(folder, CLEAN, encoding).ids == FILES


def test_paths_that_are_absolute_or_start_above_the_folder(folder):
    for prefix in (folder, folder.name):
        assert read(folder, "".join(f"{prefix}/{file},1\n" for file in FILES)).ids == FILES


def test_a_header_that_was_sorted_down_or_repeated(folder):
    images = read(folder, "a.png,3\nfile,label\ncafé.jpg,4\nfile,label\nsub/my photo.JPEG,5\n")
    assert (images.labels, images.row_numbers, images.faults) == (["3", "4", "5"], [1, 3, 5], [])


@pytest.mark.parametrize("label", ["file", "target", "label"])
def test_a_class_named_like_a_column_does_not_make_a_header(folder, label):
    assert read(folder, f"a.png,{label}\ncafé.jpg,dog\n").labels == [label, "dog"]


@pytest.mark.parametrize("first", ["gone.png,cat", "gone,3"])
def test_a_first_row_whose_image_is_missing_is_not_lost(folder, first):
    with pytest.raises(InputError, match=r"no such file in row 1 \('gone"):
        refuse_faults(read(folder, f"{first}\na.png,dog\n"))


def test_other_formats(folder):
    records = [{"File": file, "Label": label} for file, label in zip(FILES, [3.0, "NA", LABELS[2]], strict=True)]
    (folder / "list.jsonl").write_text("\n\n".join(map(json.dumps, records)))
    pq.write_table(pa.table({"path": FILES, "label": LABELS, "__index_level_0__": [7, 1, 4]}), folder / "list.parquet")
    workbook = openpyxl.Workbook()
    workbook.active.append(["Read me first"])
    sheet = workbook.create_sheet()
    for row in [[], [None, "Holiday"], [None, "file", "label"], *([None, *record.values()] for record in records)]:
        sheet.append(row)
    workbook.save(folder / "list.xlsx")
    for suffix, rows in {"jsonl": [1, 3, 5], "parquet": [1, 2, 3], "xlsx": [4, 5, 6]}.items():
        images = read_manifest("data", folder / f"list.{suffix}")
        assert (images.ids, images.labels, images.row_numbers, images.faults) == (FILES, LABELS, rows, [])

    workbook.copy_worksheet(sheet)
    workbook.save(folder / "list.xlsx")
    with pytest.raises(InputError, match="several sheets"):
        read_manifest("data", folder / "list.xlsx")
    sheet["XFD1048576"] = "stray"
    workbook.save(folder / "list.xlsx")
    with pytest.raises(InputError, match="the limit is"):
        read_manifest("data", folder / "list.xlsx")


def test_kaggles_solution_needs_no_walk(tmp_path, monkeypatch):
    monkeypatch.setattr("eacp.data.tables.finder.find_images", None)
    files = [f"ILSVRC/Data/CLS-LOC/val/ILSVRC2012_val_000{number}.JPEG" for number in ("48981", "00001")]
    text = (
        "ILSVRC2012_val_00048981,n03995372 85 1 499 272 \nILSVRC2012_val_00000001,n01751748 1 2 3 4 n01751748 5 6 7 8"
    )
    images = read(lay_out(tmp_path, *files), "ImageId,PredictionString\n" + text)
    assert (images.ids, images.labels, images.faults) == (files, ["n03995372", "n01751748"], [])


def test_bare_names_are_found_in_subfolders_only_if_unique(tmp_path):
    images = read(lay_out(tmp_path, "x/a.png", "x/b.png", "y/b.png"), "file,label\na,1\nb.png,2\n")
    assert (images.ids[0], images.faults) == ("x/a.png", ["several files fit row 3 (x/b.png or y/b.png)"])


def test_a_missing_file_is_not_replaced_by_a_namesake(tmp_path):
    images = read(lay_out(tmp_path, "a.png", "other/b.png"), "a.png,1\nb.png,2\n")
    assert images.faults == ["no such file in row 2 ('b.png')"]


def test_images_in_another_folder(folder):
    (lay_out(folder, "lists/x") / "lists/val.txt").write_text("a.png 3")
    images = read_manifest("data", folder / "lists/val.txt", image_folder=folder)
    assert (images.path(0), images.labels) == (folder / "a.png", ["3"])


@pytest.mark.parametrize(
    ("text", "settings", "labels"),
    [
        ("file\na.png\ncafé.jpg", {}, None),
        ("a.png\nsub/my photo.JPEG", {}, None),
        ("file,label\na.png,\ncafé.jpg,", {}, None),
        ("file,width,fold\na.png,640,1", {}, None),
        ("file,camera\na.png,1", {"label_column": "none"}, None),
        ("a.png,0\ncafé.jpg,1", {}, ["0", "1"]),
        ("pic,Species,label\na,cat,1", {"file_column": "pic", "label_column": "species"}, ["cat"]),
        ("file,width\na.png,640", {"label_column": "species"}, None),
        ("a.png,4,5", {"label_column": "3"}, ["5"]),
        ("file,label,category\na.png,1,animal\ncafé.jpg,2,animal", {}, ["1", "2"]),
        ("file,label,class_name\na.png,0,cat\ncafé.jpg,1,dog", {}, ["cat", "dog"]),
        ("file,class,wnid\na.png,crane,n02012849", {}, ["n02012849"]),
    ],
)
def test_which_column_holds_the_labels(folder, text, settings, labels):
    assert read(folder, text, **settings).labels == labels


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,species\na.png,cat", "'species'.*label_column"),
        ("scan,species\na.png,cat", "'species'.*label_column"),
        ("file,x,y\na.png,1,2", "'x', 'y'.*label_column"),
        ("file,label,target\na.png,1,2", "differ: 'label', 'target'"),
        ("a.png,4,5", "no header.*column 2 or 3"),
        ("0,a.png\n1,café.jpg", "no header.*column 1"),
        ("a,target\ncafé,dog", "no header, and its files no suffixes"),
        ("left,right,label\na.png,café.jpg,1", "several columns of images"),
        ('file,label,note\na.png,1,"5 inch\ncafé.jpg,2,', "row 2 has a quotation mark"),
        ("file,label\na.png,tench, Tinca tinca", "more cells than the header.* row 2"),
        ("file,label\na.png,1\n./a,2", r"'a.png' \(rows 2, 3\)"),
        ("file,label\na.png,1\ncafé.jpg", "no label in row 3"),
        ('{"file": "a.png", "label": 1}\n{"file": "caf', "row 2 is not valid JSON"),
        ("file,label\n", "lists no images"),
        ("", "lists no images"),
        ("PK\x03\x04 cut short", "Cannot read .* as a spreadsheet"),
    ],
)
def test_unclear_manifests_are_refused(folder, text, message):
    with pytest.raises(InputError, match=message):
        refuse_faults(read(folder, text))


def test_a_mistyped_flag_does_not_fall_back_on_the_usual_name(folder):
    with pytest.raises(InputError, match=r"no column 'speces'.* Did you mean 'species'"):
        read(folder, "file,label,species\na.png,1,cat", label_column="speces")


words = (
    st.lists(st.sampled_from([*"abN0 ,;'-", "bé"]), min_size=1, max_size=8)
    .map("".join)
    .map(str.strip)
    .filter(lambda word: word.strip(",; "))
)


@given(
    rows=st.lists(st.tuples(words.map("{}.png".format), words), min_size=1, max_size=6, unique_by=lambda row: row[0]),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_csv_writes_is_read_back(tmp_path_factory, rows, delimiter, encoding, quoting):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([("file", "label"), *rows])
    images = read(lay_out(tmp_path_factory.mktemp("list"), *dict(rows)), text.getvalue(), encoding)
    assert (list(zip(images.ids, images.labels, strict=True)), images.faults) == (rows, [])

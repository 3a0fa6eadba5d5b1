"""The column of groups, from every kind of table to the outputs."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from eacp.data.selection import choose_rows
from eacp.data.sources import DataSource
from eacp.data.streams import StreamSource
from eacp.data.tables.columns import TableSettings
from eacp.errors import EacpWarning, InputError

BY_SITE = TableSettings(group_column="site")
LOGITS = np.random.default_rng(0).normal(size=(12, 3))
LABELS = np.arange(12) % 3


def read(path, settings=BY_SITE, has_model=False, **source):
    return DataSource(str(path), **source).in_run(settings, has_model=has_model).read(settings)


def save(path, columns):
    frame = pd.DataFrame(columns)
    if path.suffix == ".parquet":
        frame.to_parquet(path)
    elif path.suffix == ".jsonl":
        frame.to_json(path, orient="records", lines=True)
    else:
        frame.to_csv(path, index=False)
    return path


@pytest.fixture
def photos(tmp_path):
    """Each is named after its site."""
    (folder := tmp_path / "photos").mkdir()
    files = [f"{'nse'[row % 3]}{row}.png" for row in range(12)]
    for row, file in enumerate(files):
        Image.new("RGB", (40, 40), (row, 0, 0)).save(folder / file)
    save(folder / "labels.csv", {"site": [file[0] for file in files], "file": files, "label": LABELS % 2})
    return folder


def sites_of(images):
    return [name[0] for name in images.ids]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".jsonl"])
@pytest.mark.parametrize(
    ("sites", "expected"),
    [([0.5, 1.5], ["0.5", "1.5"]), ([0, 1], ["0", "1"]), ([3, None], ["3", ""]), (["NA", "EU"], ["NA", "EU"])],
)
def test_a_column_of_groups_among_the_classes_is_no_class(tmp_path, suffix, sites, expected):
    columns = {"cat": LOGITS[:, 0], "site": sites * 6, "dog": LOGITS[:, 1], "eel": LOGITS[:, 2], "label": LABELS}
    saved = read(save(tmp_path / f"outputs{suffix}", columns))
    assert saved.class_names == ["cat", "dog", "eel"]
    assert saved.groups == expected * 6
    assert saved.labels == ["0", "1", "2"] * 4


def test_numeric_groups_do_not_make_outputs_beside_ids_look_like_a_manifest(tmp_path):
    columns = {"id": list("abcdefghijkl"), "cat": LOGITS[:, 0], "site": [1, 2] * 6, "dog": LOGITS[:, 1]}
    assert read(save(tmp_path / "new.csv", columns)).class_names == ["cat", "dog"]


def test_groups_with_a_name_that_labels_often_have_are_not_the_labels(tmp_path):
    np.savez(path := tmp_path / "new.npz", logits=LOGITS, category=np.arange(12) // 6)
    saved = read(path, TableSettings(group_column="category"))
    assert (saved.labels, saved.groups) == (None, ["0"] * 6 + ["1"] * 6)


@pytest.mark.parametrize(
    ("arrays", "column", "message"),
    [
        ({"site": np.arange(5)}, "site", "one group for each row"),
        ({"site": np.array(["a"] * 12, object)}, "site", "Python objects"),
        ({"label": LABELS}, "label", "holds the labels"),
        ({"labels": LABELS}, "site", "no column 'site' of groups; it has 'logits'.*'labels'"),
    ],
)
def test_what_cannot_be_groups_is_refused(tmp_path, arrays, column, message):
    np.savez(path := tmp_path / "new.npz", logits=LOGITS, **arrays)
    with pytest.raises(InputError, match=message):
        read(path, TableSettings(group_column=column)).require_groups()


def test_texts_have_groups(tmp_path):
    path = save(tmp_path / "texts.csv", {"text": ["good", "gut", "?"], "site": ["en", " de", ""]})
    texts = read(path, has_model=True)
    assert (texts.labels, texts.groups) == (None, ["en", "de", ""])


@pytest.mark.parametrize("for_prediction", [False, True])
@pytest.mark.parametrize("name", ["", "labels.csv"])
def test_images_keep_their_groups_under_a_limit_and_when_some_are_skipped(photos, name, for_prediction):
    for broken in ("n0.png", "s1.png", "e2.png", "n3.png"):
        (photos / broken).write_text("no picture")
    listing = read(photos / name, for_prediction=for_prediction)
    with pytest.warns(EacpWarning, match="unreadable"):
        images = choose_rows(listing, 9, 0, skip_unreadable=True, mask_classes=True)
    assert 5 <= len(images) < 9
    assert images.groups == sites_of(images)


def test_a_new_image_that_the_table_does_not_list_has_a_blank_group(photos):
    Image.new("RGB", (40, 40)).save(photos / "a.png")
    with pytest.warns(EacpWarning, match="does not list 1 of the images"):
        assert read(photos, for_prediction=True).groups[:2] == ["", "e"]


def test_a_folder_without_a_table_has_no_groups(photos):
    (photos / "labels.csv").unlink()
    with pytest.raises(InputError, match="no table to read group_column= from"):
        read(photos).require_groups()


def test_a_stream_draws_each_image_with_its_group(photos):
    stream = StreamSource(str(photos), "1x2 5x2", "contrast", None, 8, None, 0).read(BY_SITE)
    assert len(stream) == 32
    assert stream.groups == sites_of(stream)

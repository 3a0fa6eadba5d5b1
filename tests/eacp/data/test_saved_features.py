import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from eacp import EacpError, InputError
from eacp.data.saved import list_saved
from eacp.data.tables.columns import TableSettings
from eacp.store.shards import Shard, ShardRows, write_shard

ROWS = 12
LOGITS = np.float32([[row + 0.5, -1.5, 0.25] for row in range(ROWS)])
FEATURES = np.float32([[row + 0.5, 2, -3, 0.125] for row in range(ROWS)])
LABELS = [row % 3 for row in range(ROWS)]
WITH_NAN = np.where(FEATURES == 4.5, np.nan, FEATURES)
RAGGED = [*FEATURES[:4], FEATURES[4, :2], *FEATURES[5:]]
MAPS = np.ones((ROWS, 4, 2, 2), np.float32)


def as_lists(columns):
    return {name: [np.asarray(cell).tolist() for cell in cells] for name, cells in columns.items()}


def npz(folder, columns):
    arrays = {name: np.array(cells, object) if cells is RAGGED else cells for name, cells in columns.items()}
    np.savez(folder / "outputs.npz", **arrays)
    return folder / "outputs.npz"


def pt(folder, columns):
    parts = {
        name: list(map(torch.tensor, cells)) if isinstance(cells, list) else torch.tensor(cells)
        for name, cells in columns.items()
    }
    torch.save(parts, folder / "outputs.pt")
    return folder / "outputs.pt"


def parquet(folder, columns):
    pq.write_table(pa.table(as_lists(columns)), folder / "outputs.parquet", row_group_size=5)
    return folder / "outputs.parquet"


def jsonl(folder, columns):
    records = [dict(zip(columns, row, strict=True)) for row in zip(*as_lists(columns).values(), strict=True)]
    (folder / "outputs.jsonl").write_text("\n\n".join(map(json.dumps, records)))
    return folder / "outputs.jsonl"


def csv(folder, columns):
    rows = [",".join(f'"{cell}"' for cell in row) for row in zip(*as_lists(columns).values(), strict=True)]
    (folder / "outputs.csv").write_text("\n".join([",".join(columns), *rows]))
    return folder / "outputs.csv"


every_format = pytest.mark.parametrize("write", [npz, pt, parquet, jsonl, csv])


def listed(write, folder, outputs="logits", **more):
    return list_saved("saved", write(folder, {**more, outputs: LOGITS, "labels": LABELS}), TableSettings())


@every_format
@pytest.mark.parametrize("name", ["features", "Embeddings", "feats"])
@pytest.mark.parametrize("outputs", ["logits", "z"])
def test_features_are_found_and_never_taken_for_outputs(tmp_path, write, name, outputs):
    saved = listed(write, tmp_path, outputs, **{name: FEATURES})
    assert (saved.features().tolist(), saved.values().tolist()) == (FEATURES.tolist(), LOGITS.tolist())


@every_format
def test_rows_match_the_outputs_in_any_selection(tmp_path, write):
    saved = listed(write, tmp_path, features=FEATURES)
    for chosen in (saved.half("test", 0).sample(3, 1), saved.take([7, 2]), saved.take(range(ROWS)[::-1])):
        expected = [int(position) + 0.5 for position in chosen.ids]
        assert chosen.features()[:, 0].tolist() == chosen.values()[:, 0].tolist() == expected


@every_format
@pytest.mark.parametrize("more", [{}, {"features": FEATURES[:, :0]}])
def test_none(tmp_path, write, more):
    assert listed(write, tmp_path, **more).features() is None


@pytest.mark.parametrize("write", [parquet, jsonl, csv])
def test_a_column_of_single_values_is_no_features(tmp_path, write):
    assert listed(write, tmp_path, features=["striped"] * ROWS).features() is None


@every_format
@pytest.mark.parametrize(
    ("features", "message"),
    [(WITH_NAN, r"(?s)NaN.* row \d.*fp32"), (RAGGED, "one length|equal size"), (MAPS, "Average a feature")],
)
def test_faulty_features_are_refused_only_when_asked_for(tmp_path, write, features, message):
    saved = listed(write, tmp_path, features=features)
    assert saved.values().tolist() == LOGITS.tolist()
    with pytest.raises(InputError, match=message):
        saved.features()


@pytest.mark.parametrize("write", [npz, pt])
def test_too_few_rows_are_refused_even_for_a_selection_that_they_cover(tmp_path, write):
    saved = listed(write, tmp_path, features=FEATURES[:5]).take(range(5))
    with pytest.raises(InputError, match="5 rows, but the outputs 12"):
        saved.features()


@pytest.mark.parametrize("write", [npz, parquet, jsonl])
def test_words_are_refused(tmp_path, write):
    with pytest.raises(InputError, match=r"in place of a number|they are str"):
        listed(write, tmp_path, features=[["striped", "furry"]] * ROWS).features()


def test_objects_are_not_unpickled(tmp_path):
    with pytest.raises(InputError, match="not safe to load"):
        listed(npz, tmp_path, features=FEATURES.astype(object)).features()


@pytest.mark.parametrize("parts", [list(FEATURES), [FEATURES[:5], FEATURES[5:]]])
def test_tensors_by_example_or_by_batch(tmp_path, parts):
    assert listed(pt, tmp_path, features=parts).features().tolist() == FEATURES.tolist()


def test_half_precision_is_widened(tmp_path):
    assert listed(npz, tmp_path, features=FEATURES.astype(">f2")).features().dtype == np.float32


@pytest.mark.parametrize(("width", "expected"), [(4, FEATURES.tolist()), (0, None)])
def test_a_shard_of_the_cache(tmp_path, width, expected):
    rows = ShardRows([f"{row}.jpg" for row in range(ROWS)], ["ab"] * ROWS, LABELS)
    write_shard(tmp_path / "shard.parquet", Shard(rows, {}), LOGITS, FEATURES[:, :width])
    features = list_saved("shard", tmp_path / "shard.parquet", TableSettings()).features()
    assert (features if features is None else features.tolist()) == expected


def test_a_file_that_changed_is_refused(tmp_path):
    saved = listed(npz, tmp_path, features=FEATURES)
    listed(npz, tmp_path, features=FEATURES[:, :2])
    with pytest.raises(EacpError, match="changed during this run"):
        saved.features()

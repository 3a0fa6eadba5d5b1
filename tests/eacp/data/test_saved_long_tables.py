"""Tables long enough to go to pyarrow. What is expected comes from the csv and json modules, and float()."""

import csv
import io
import json
import random

import numpy as np
import pytest

from eacp import InputError
from eacp.data import held
from eacp.data.saved import list_saved, read_saved_outputs
from eacp.data.tables import delimited, formats
from eacp.data.tables.columns import TableSettings
from eacp.errors import EacpError

ROWS = 400
# Halfway cases, the ends of the range, and spellings that only some readers take.
HARD_NUMBERS = [
    *("9007199254740993", "1.00000000000000011102230246251565404236316680908203125", "2.2250738585072011e-308"),
    *("4.9e-324", "2.4e-324", "1e-999", "-1e999", "-0.0", "-0", "+1.5", ".5", "5.", "1E+2", "007", "-inf", "-Infinity"),
    *("\u0661.\u0665", "\xa01.5", " 2.5 ", "0." + "123456789" * 9),
]
HARD_NAMES = ['say "so"', "a,b;c\td|e", " padded ", "two\nlines", "NA", "", "é猫", "007", "1e3", "x\x85y\u2028z"]
FORMS = [
    {},
    {"encoding": "utf-8-sig", "end": "\r\n"},
    {"end": "\r\r\n"},
    {"delimiter": ";", "point": ","},
    {"point": ","},
    {"delimiter": "\t", "encoding": "utf-16"},
    {"delimiter": "|"},
    {"quoting": csv.QUOTE_ALL},
    {"as_lists": True},
]


@pytest.fixture(autouse=True)
def all_are_long(monkeypatch):
    monkeypatch.setattr(delimited, "LONG_BYTES", 300)


def count_calls(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda path, *others: calls.append(path.name) or function(path, *others))
    return calls


@pytest.fixture
def read_by_rows(monkeypatch):
    return count_calls(monkeypatch, delimited, "_read_rows")


@pytest.fixture
def parsed(monkeypatch):
    return count_calls(monkeypatch, formats, "read_table")


def draw_rows(seed, oddness):
    rng = random.Random(seed)

    def number(is_odd):
        return rng.choice(HARD_NUMBERS) if is_odd else rng.choice(["{!r}", "{:.3f}", "{:.18e}"]).format(rng.gauss(0, 5))

    def row(index):
        odd = [index > 100 and rng.random() < oddness for _ in range(3)]
        return [rng.choice(HARD_NAMES) if odd[0] else f"row {index}", *map(number, [*odd[1:], False]), str(index % 3)]

    return [row(index) for index in range(ROWS)]


def write(path, rows, *, delimiter=",", point=".", end="\n", encoding="utf-8", quoting=0, as_lists=False):
    def spell(name, *cells):
        numbers = [cell.replace(".", point) for cell in cells[:-1]]
        return [name, *([f"[{', '.join(numbers)}]"] if as_lists else numbers), cells[-1]]

    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting)
    writer.writerow(["id", *(["logits"] if as_lists else ["logit_0", "logit_1", "logit_2"]), "label"])
    writer.writerows(spell(*row) for row in rows)
    path.write_bytes(text.getvalue().encode(encoding))
    return path


def read(path):
    return read_saved_outputs(path, TableSettings())


def bits(rows):
    return np.array([[float(cell) for cell in row] for row in rows]).tobytes()


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_every_bit_name_and_row_number_is_that_of_the_csv_module(tmp_path, form, seed):
    rows = draw_rows(seed, oddness=0.03 * seed)
    path = write(tmp_path / "outputs.csv", rows, **form)
    with path.open(encoding=form.get("encoding", "utf-8")) as file:
        reader = csv.reader(file, delimiter=form.get("delimiter", ","))
        expected = [(reader.line_num - cells[0].count("\n"), cells) for cells in reader if cells][1:]

    found = read(path)

    assert found.values.tobytes() == bits(row[1:4] for row in rows)
    assert found.row_numbers == [number for number, _ in expected]
    assert found.row_names == [cells[0].strip() for _, cells in expected]
    assert found.labels == [cells[-1] for _, cells in expected]


@pytest.mark.parametrize("form", FORMS[:-1], ids=str)
def test_plain_rows_go_to_pyarrow(tmp_path, form, read_by_rows):
    assert len(read(write(tmp_path / "outputs.csv", draw_rows(0, oddness=0), **form)).values) == ROWS
    assert not read_by_rows


def test_what_numpy_saves_goes_to_pyarrow(tmp_path, read_by_rows):
    logits = np.random.default_rng(0).normal(size=(ROWS, 3))
    np.savetxt(tmp_path / "outputs.txt", logits, header="logit_0 logit_1 logit_2", footer="the end")
    found = read(tmp_path / "outputs.txt")
    assert found.values.tobytes() == logits.tobytes()
    assert found.row_numbers == list(range(2, ROWS + 2))
    assert not read_by_rows


@pytest.mark.parametrize("as_lists", [False, True])
def test_json_lines_keep_every_bit(tmp_path, as_lists):
    logits = np.random.default_rng(0).normal(size=(ROWS, 3)).tolist()
    logits[150][0], logits[200][1], logits[300][2] = 2**53 + 1, -np.inf, "0.25"
    outputs = ({"logits": row} if as_lists else {f"logit_{at}": each for at, each in enumerate(row)} for row in logits)
    if as_lists:
        logits[300][2] = 0.25
    path = tmp_path / "outputs.jsonl"
    path.write_text("".join(json.dumps({"id": f"r{index}", **row}) + "\n" for index, row in enumerate(outputs)))
    found = read(path)
    assert found.values.tobytes() == bits(logits)
    assert (found.row_names, found.row_numbers) == ([f"r{row}" for row in range(ROWS)], list(range(1, ROWS + 1)))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a,1.5,0x10,2,0", "row 301 has '0x10' in place of a number"),
        ("a,1.5,,2,0", "NaN, infinite or empty outputs in row 301"),
        ("a,1.5,1e999,2,0", "NaN, infinite or empty outputs in row 301"),
        ("a,1.5,2", "empty outputs in row 301"),
        ("a,1.5,2,3,0,7", "row 301 has more cells"),
        ('a,1.5,2,3,"0', "row 301 has a quotation mark"),
    ],
)
@pytest.mark.parametrize("rows_below", [0, 100])
def test_a_fault_far_down_is_named_by_its_row(tmp_path, line, message, rows_below):
    path = write(tmp_path / "outputs.csv", draw_rows(0, oddness=0))
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines[:300], line, *lines[300 : 300 + rows_below]]))
    with pytest.raises(InputError, match=message):
        read(path)


def test_a_repeated_header_of_numbers_is_no_row(tmp_path):
    rows = [row[1:4] for row in draw_rows(0, oddness=0)]
    path = tmp_path / "outputs.csv"
    path.write_text(2 * ("0,1,2\n" + "".join(",".join(row) + "\n" for row in rows)))
    assert read(path).values.tobytes() == bits(rows + rows)


def test_a_listed_file_is_not_read_again_but_a_change_is_noticed(tmp_path, parsed):
    rows = draw_rows(0, oddness=0)
    listing = list_saved("outputs", write(tmp_path / "outputs.csv", rows), TableSettings())
    parsed.clear()
    assert listing.values().tobytes() == bits(row[1:4] for row in rows)
    assert not parsed

    write(tmp_path / "outputs.csv", rows[::-1])
    with pytest.raises(EacpError, match="changed during this run"):
        listing.values()


def test_only_the_latest_files_are_held(tmp_path, parsed, monkeypatch):
    monkeypatch.setattr(held, "MOST_BYTES", ROWS * 3 * 8)
    tables = [draw_rows(seed, oddness=0) for seed in range(2)]
    first, _ = (list_saved("x", write(tmp_path / f"{at}.csv", each), TableSettings()) for at, each in enumerate(tables))
    parsed.clear()
    assert first.values().tobytes() == bits(row[1:4] for row in tables[0])
    assert parsed

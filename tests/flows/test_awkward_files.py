"""Files as other tools write them are read rightly, and what cannot be read is refused for its real cause."""

import bz2
import csv
import gzip
import io
import json
import lzma
import os
import zipfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rich.table import Table
from rich.text import Text

NAMES = ["cat", "dog", "fox"]
_rng = np.random.default_rng(0)
PROBABILITIES = _rng.dirichlet([1, 1, 1], 99)
LABELS = _rng.multinomial(1, PROBABILITIES**3 / (PROBABILITIES**3).sum(axis=1, keepdims=True)).argmax(axis=1)
# At α = 0.1, the threshold is the tenth smallest of 99 true-label probabilities.
MASK = np.sort(PROBABILITIES[range(99), LABELS])[9] <= PROBABILITIES
ESCAPES = "\x1b]0;title\x07\x9b2J\u202e[/red]"
SPELLED_OUT = r"\x1b]0;title\x07\x9b2J\u202e[/red]"


def table(names=NAMES):
    return pd.DataFrame(PROBABILITIES, columns=names).assign(label=[names[label] for label in LABELS])


def expected(names=NAMES):
    return [{name for name, kept in zip(names, row, strict=True) if kept} for row in MASK]


@pytest.fixture(autouse=True)
def _clean_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table().to_csv("clean.csv", index=False)


@pytest.fixture
def sets_of(quick_eacp):
    def predict(data, calibration=None):
        flags = ["--calibration", calibration or data, "--method", "splitcp", "--out", "sets.jsonl"]
        run = quick_eacp("predict", data, *flags)
        assert run.exit_code == 0, run.stderr
        return [set(json.loads(line)["classes"]) for line in Path("sets.jsonl").read_text().splitlines()]

    return predict


@pytest.fixture
def refusal(quick_eacp):
    def refuse(*arguments):
        run = quick_eacp(*arguments)
        assert run.exit_code == 2, run.stderr
        assert len(run.stderr) < 1200
        return " ".join(run.stderr.split())

    return refuse


@pytest.mark.parametrize("delimiter", [",", " ", "\t", ";", ", "])
@pytest.mark.parametrize(
    "options",
    [
        {"header": "cat,dog,fox,label"},
        {"header": "cat dog fox label"},
        {"header": "cat\tdog\tfox\tlabel", "fmt": ["%.17f"] * 3 + ["%d"]},
        {"header": "cat, dog, fox, label", "comments": "#"},
        {"header": "outputs of my model\ncat,dog,fox,label\nat a rate of 0.1", "footer": "the end"},
    ],
)
def test_the_header_of_savetxt_names_the_classes(sets_of, delimiter, options):
    np.savetxt("a.txt", np.c_[PROBABILITIES, LABELS], delimiter=delimiter, **options)
    assert sets_of("a.txt", "clean.csv") == sets_of("a.txt") == expected()


def test_a_header_that_does_not_fit_or_changes_is_not_passed_over(refusal, sets_of):
    np.savetxt("a.csv", np.c_[PROBABILITIES, LABELS], delimiter=",", header="cat,dog,label")
    assert "more cells than the header" in refusal("calibrate", "a.csv", "--out", "c")
    with Path("a.csv").open("w") as file:
        np.savetxt(file, np.c_[PROBABILITIES, LABELS], delimiter=",", header="cat,dog,fox,label")
        np.savetxt(file, np.c_[PROBABILITIES[:, [1, 0, 2]], LABELS], delimiter=",", header="dog,cat,fox,label")
    assert sets_of("a.csv", "clean.csv") == 2 * expected()


def test_a_name_may_start_with_a_hash(sets_of):
    colours = ["#ff0000", "#00ff00", "#0000ff"]
    table(colours).to_csv("a.csv", index=False)
    assert sets_of("a.csv") == expected(colours)
    table().rename_axis("id").rename(index=lambda row: f"# {row}" if row % 2 else f"n{row}").to_csv("a.csv")
    assert sets_of("a.csv") == expected()


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl", "txt"])
def test_what_cannot_be_seen_in_a_header_does_not_count(sets_of, suffix):
    names = ["tabby cat", "dog", "fox"]
    table(names).to_csv("clean.csv", index=False)
    odd = table(names).set_axis(["tabby\xa0cat", "\u2060d\u200bog", "fox\u200b\xa0", "\xa0label"], axis=1)
    odd[odd.columns[-1]] = LABELS
    odd.to_csv("a.csv", index=False), odd.to_csv("a.txt", index=False, sep=" "), odd.to_parquet("a.parquet")
    odd.to_json("a.jsonl", orient="records", lines=True, double_precision=15)
    assert sets_of(f"a.{suffix}") == expected(names)
    assert sets_of("clean.csv", "a.csv") == expected(names)


@contextmanager
def zip_member(file, mode):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive, archive.open("outputs.csv", "w") as member:
        yield member


PACKERS = {"gz": gzip.open, "bz2": bz2.open, "xz": partial(lzma.open, preset=0), "zip": zip_member}


@pytest.mark.parametrize("suffix", PACKERS)
def test_a_compressed_table_is_read_unless_it_is_damaged_or_a_bomb(sets_of, refusal, suffix):
    file = Path(f"a.csv.{suffix}")
    with PACKERS[suffix](file, "wb") as packed:
        packed.write(Path("clean.csv").read_bytes())
    assert sets_of(file) == expected()
    file.write_bytes(file.read_bytes()[:-99])
    assert "again" in refusal("calibrate", file, "--out", "c")
    with PACKERS[suffix](file, "wb") as packed:
        packed.writelines([Path("clean.csv").read_bytes(), *[b"\n" * 2**20] * 33])
    assert "compression bomb" in refusal("calibrate", file, "--out", "c")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf\r\n,,\r\n", "is empty"),
        (gzip.compress(b"", mtime=0), "is empty"),
        (b"cat,dog,fox,label\n", "only a header"),
        (b"My photos\nfile,label\n", "only a header"),
        (b"# cat dog fox\n", "no rows"),
        (b"\x28\xb5\x2f\xfd" + bytes(9), "Zstandard"),
        (gzip.compress(b"PAR1" + bytes(9), mtime=0), "Unpack it"),
        (b'{"file": ' + b"[" * 900 + b"]" * 900 + b"}", "nested more than"),
        (b'[{"file": ' * 9000, "nested more than"),
    ],
    ids=range(10),
)
def test_a_table_without_rows_is_refused_for_its_own_cause(refusal, content, cause):
    Path("a.csv").write_bytes(content)
    assert cause in refusal("predict", "a.csv", "--calibration", "clean.csv", "--out", "sets.csv")
    assert cause in refusal("run", "--calibration", "a.csv", "--shift", "clean.csv", "--dry-run")


def test_a_zip_of_several_files_is_called_an_archive(refusal):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("a.png", ""), archive.writestr("b.png", "")
    assert "archive of 2 files" in refusal("calibrate", "a.zip", "--out", "c")


@pytest.mark.parametrize("kind", ["a pipe", "a device", "leads back to itself", "a broken link"])
@pytest.mark.parametrize(
    "command",
    [
        "calibrate odd.yaml --out c",
        "predict odd.yaml --calibration clean.csv --out sets.csv",
        "run odd.yaml --dry-run",
        "run --calibration odd.yaml --shift clean.csv --dry-run",
        "calibrate clean.csv --out c --model odd.yaml",
        "calibrate clean.csv --out c --model demo:narrow@odd.yaml.pt",
        "calibrate clean.csv --out c --model net.yaml",
        "calibrate clean.csv --out c --plugin odd.yaml",
        "report odd.yaml",
    ],
)
def test_what_is_no_file_is_named_for_what_it_is(refusal, request, monkeypatch, command, kind):
    monkeypatch.setenv("EACP_PLUGINS", "")
    if kind == "a pipe":
        os.mkfifo("odd.yaml")
    elif kind == "a device":
        ends = os.openpty()
        request.addfinalizer(lambda: [os.close(end) for end in ends])
        Path("odd.yaml").symlink_to(os.ttyname(ends[1]))
    else:
        Path("odd.yaml").symlink_to("gone" if kind == "a broken link" else "odd.yaml")
    Path("odd.yaml.pt").symlink_to("odd.yaml")
    Path("net.yaml").write_text("architecture: demo:narrow\nclasses: odd.yaml")
    said = refusal(*command.split())
    # A plug-in is named by where its link leads.
    assert kind in said or ("--plugin" in command and "gone" in said)


def test_an_experiment_may_come_through_a_pipe(quick_eacp, tmp_path):
    reading, writing = os.pipe()
    os.write(
        writing,
        f"calibration: {tmp_path}/clean.csv\nshifts: {tmp_path}/clean.csv\nmethods: naive\nprotocol: authors".encode(),
    )
    os.close(writing)
    assert "1 results" in quick_eacp("run", f"/dev/fd/{reading}", "--dry-run").stdout
    os.close(reading)


def _levels(line, count):
    return "\n".join(line.format(n=level, below=", ".join([f"*a{level - 1}"] * 9)) for level in range(1, count))


# Each is small enough to do no harm if its guard fails.
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name:\n- &a0 [x]\n" + _levels("- &a{n} [{below}]", 7), "aliases repeat"),
        ("name:\n- &a0 {k: v}\n" + _levels("- &a{n} {{<<: [{below}]}}", 7), "aliases repeat"),
        ("name: [&a " + "x" * 9999 + ", *a" * 99 + "]", "aliases repeat"),
        ("name: &a [*a]", "aliases repeat"),
        ("name: &a {<<: *a}", "aliases repeat"),
        ("name: " + "[" * 5000 + "]" * 5000, "nested more than"),
        ("name:\n" + "- " * 5000 + "x", "nested more than"),
        ("name:\n- &a0 [x]\n" + "".join(f"- &a{n + 1} [*a{n}]\n" for n in range(199)), "nested more than"),
        ("name: !!int many", "does not fit its tag"),
        ("? " + "k" * 99_999 + "\n: 1", "Unknown key"),
    ],
    ids=range(10),
)
def test_yaml_that_would_blow_up_gets_a_short_refusal(refusal, text, cause):
    Path("a.yaml").write_text(text)
    assert cause in refusal("run", "a.yaml")
    assert cause in refusal("calibrate", "clean.csv", "--model", "a.yaml", "--out", "c")


@pytest.mark.parametrize("key", ["seed", "methods", "models", "alphas", "protocol", "calibration"])
@pytest.mark.parametrize("value", ["x" * 9999, "x " * 9999, [["x"] * 99] * 9], ids=range(3))
def test_a_huge_value_is_not_echoed(refusal, key, value):
    Path("a.yaml").write_text(json.dumps({"calibration": "clean.csv", "shifts": "clean.csv", key: value}))
    assert "x" in refusal("run", "a.yaml", "--dry-run")


def test_ordinary_anchors_and_shared_includes_work(quick_eacp):
    Path("a.yaml").write_text(
        "<<: {<<: {alphas: 0.3}, alphas: [0.1, 0.2]}\ncalibration: &data clean.csv\nshifts: [*data]\n"
        "protocol: authors\nmethods: &methods [naive, splitcp, ecp2]\nmin_coverage_methods: *methods"
    )
    Path("all.yaml").write_text("include: [a.yaml, ./a.yaml]")
    assert "12 results" in quick_eacp("run", "all.yaml", "--dry-run").stdout


@pytest.mark.parametrize(("line", "depth", "cause"), [("[{0}, ./{0}]", 7, "16 times"), ("{0}", 60, "nested more")])
def test_includes_cannot_multiply(refusal, line, depth, cause):
    for level in range(depth):
        Path(f"{level}.yaml").write_text("include: " + line.format(f"{level + 1}.yaml"))
    Path(f"{depth}.yaml").write_text("calibration: clean.csv\nshifts: clean.csv")
    assert cause in refusal("run", "0.yaml", "--dry-run")


def test_deep_json_is_refused_as_a_class_list_and_as_results(refusal):
    Path("deep.json").write_text('{"a":' * 9999)
    Path("net.yaml").write_text("architecture: demo:narrow\nclasses: deep.json")
    assert "nested more than" in refusal("calibrate", "clean.csv", "--model", "net.yaml", "--out", "c")
    assert "damaged" in refusal("report", "deep.json")


@pytest.mark.parametrize("flags", [[], ["--verbose"]])
def test_control_characters_in_names_are_spelled_out(quick_eacp, flags):
    name = ESCAPES.replace("/", "") + ".csv"
    Path("clean.csv").rename(name)
    table().assign(label=[ESCAPES, *table().label[1:]]).to_csv("bad.csv", index=False)
    for command in (
        ["predict", name, "--calibration", name, "--out", f"sets{name}"],
        ["run", "--calibration", name, "--shift", name, "--dry-run"],
        ["calibrate", "bad.csv", "--out", "c"],
        ["calibrate", name, "--model", ESCAPES, "--out", "c"],
    ):
        said = quick_eacp(*command, *flags).output
        assert not set(said) & set("\x1b\x07\x9b\u202e")
        assert SPELLED_OUT in said or SPELLED_OUT.replace("/", "") in said


def test_no_spreadsheet_runs_a_name_in_the_sets(quick_eacp):
    ids = ["a;=3+3;b.png", "a\t=3+3\tb.png", "a,=3+3,b.png", 'a;"=3+3";b.png', "=3+3.png", "plain.png"]
    names = ["a;=3+3;b", "c,@SUM(1),d", "e;"]
    rows = table(names).assign(label=LABELS, file=[*ids, *(f"{row}.png" for row in range(93))])
    rows.to_parquet("a.parquet")
    run = quick_eacp("predict", "a.parquet", "--calibration", "a.parquet", "--method", "splitcp", "--out", "sets.csv")
    assert run.exit_code == 0, run.stderr
    text = Path("sets.csv").read_bytes().decode()
    for delimiter in ",;\t":
        cells = [cell for row in csv.reader(io.StringIO(text), delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
    read = list(csv.DictReader(io.StringIO(text)))
    assert [row["id"].removeprefix("./") for row in read[:6]] == ids
    assert [set(json.loads(row["classes"])) for row in read] == expected(names)
    assert "\r\nplain.png," in text


def test_a_pasted_experiment_file_reads_as_typed(quick_eacp):
    text = "```yaml\ncalibration: clean.csv\nshifts:\n  - clean.csv\nmethods: naive\nprotocol: Authors\n```\n"
    Path("a.yaml").write_text(text.replace(" ", "\xa0"), encoding="utf-8")
    assert "1 results" in quick_eacp("run", "a.yaml", "--dry-run").stdout


TEN = ["tabby, tom", *"bcdefghi", "#"]
CLASS_LISTS = {
    "lines.txt": "\n".join(TEN).replace(" ", "\xa0") + "\u200b\n\n",
    "commented.txt": "# my classes\n" + "\n".join(TEN),
    "headed.csv": "sep=,\nname,\n" + "".join(f'"{name}",\n' for name in TEN),
    "indexed.csv": "id,name,note\n" + "".join(f'{at},"{TEN[at]}",ok\n' for at in reversed(range(10))),
    "list.json": json.dumps(TEN, indent=2),
    "id2label.json": json.dumps(dict(reversed([*enumerate(TEN)]))),
    "class_to_idx.json": json.dumps({name: at for at, name in enumerate(TEN)}, sort_keys=True),
}


@pytest.mark.parametrize("file", CLASS_LISTS)
def test_a_class_list_gives_each_output_its_name(quick_eacp, model_name, fair_photos, file):
    Path(file).write_text(CLASS_LISTS[file], encoding="utf-8")
    Path("net.yaml").write_text(f"architecture: {model_name}\nclasses: {file}")
    run = quick_eacp("predict", "fair", "--model", "net.yaml", "--calibration", "fair", "--out", "sets.jsonl")
    assert run.exit_code == 0, run.stderr
    rows = map(json.loads, Path("sets.jsonl").read_text().splitlines())
    named = {index: name for row in rows for index, name in zip(row["indices"], row["classes"], strict=True)}
    assert len(named) > 1
    assert named.items() <= dict(enumerate(TEN)).items()


def test_progress_and_tables_spell_out_control_characters(capsys):
    from tasks.console import make_console, progress_bar

    with progress_bar(ESCAPES, 1, 0) as advance:
        advance(1)
    grid = Table(ESCAPES, title=ESCAPES)
    grid.add_row(Text(ESCAPES))
    make_console(stderr=False).print(grid)
    printed, progress = capsys.readouterr()
    assert not set(printed + progress) & set("\x1b\x07\x9b\u202e")
    assert SPELLED_OUT in progress
    assert printed.count(r"\x9b2J\u202e[/red]") == 3


def test_a_calibration_that_was_saved_with_an_invisible_character_still_fits(quick_eacp, sets_of):
    names = ["tabby\xa0cat", "d\u200bog", "fox"]
    table(names).to_csv("a.csv", index=False)
    assert quick_eacp("calibrate", "a.csv", "--out", "saved").exit_code == 0
    plain = Path("saved").read_text()
    Path("saved").write_text(as_released := plain.replace(json.dumps(["tabby cat", "dog", "fox"]), json.dumps(names)))
    assert as_released != plain
    assert sets_of("a.csv", "saved") == expected(names)

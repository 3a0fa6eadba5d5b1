import pytest

from eacp import InputError
from eacp.data.schemas import read_yaml


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "file").write_bytes(f"name: café{newline}classes: [no, 010, 1:30]{newline}".encode(encoding))
    assert read_yaml(tmp_path / "file") == {"name": "café", "classes": ["no", "010", "1:30"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3\n", "line 3: 'a' appears twice"),
        ("a: [1\n", "line 2"),
        ("", "no settings"),
        ("a: *b", "undefined alias"),
        ("a: !!python/name:os.getcwd\n", "line 1"),
    ],
)
def test_bad_yaml_is_explained(tmp_path, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=message):
        read_yaml(tmp_path / "file")


def test_utf_8_with_a_stray_byte_is_not_taken_for_a_code_page(tmp_path):
    (tmp_path / "file").write_bytes("a: Söbô\n".encode() + b"b: \xeb\n")
    with pytest.raises(InputError, match=r"mixes UTF-8 .* line 2"):
        read_yaml(tmp_path / "file")

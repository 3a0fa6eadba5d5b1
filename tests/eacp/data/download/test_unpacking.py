import gzip
import io
import stat
import tarfile
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from eacp.data.download.unpacking import unpack
from eacp.errors import EacpError, InputError

KINDS = ["", "gz", "bz2", "xz", "zip"]


def pack(files, kind="", others=()):
    """`others` are the name, type and link of tar members that are not files."""
    packed = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)
        return packed.getvalue()
    with tarfile.open(fileobj=packed, mode=f"w:{kind}") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size, entry.mode = len(content), 0o4000
            archive.addfile(entry, io.BytesIO(content))
        for name, member_type, link in others:
            entry = tarfile.TarInfo(name)
            entry.type, entry.linkname = member_type, link
            archive.addfile(entry)
    return packed.getvalue()


def files_in(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.fixture
def source(tmp_path):
    return tmp_path / "misnamed.tar.gz"


@pytest.fixture
def assert_refused(source, target, tmp_path):
    def check(content, cause):
        source.write_bytes(content)
        with pytest.raises(EacpError, match=cause):
            unpack(source, target)
        assert not target.exists()
        assert files_in(tmp_path) == {source.name: content}

    return check


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_are_told_by_content(source, target, kind):
    inner_zip = pack({"inner": b"1"}, "zip")
    content = pack({"./metadata.csv": b"a,b", "n01/é 1.jpg": b"", "last.npz": inner_zip}, kind, [(".", b"5", "")])
    source.write_bytes(content)
    unpack(source, target)
    assert files_in(target) == {"metadata.csv": b"a,b", "n01/é 1.jpg": b"", "last.npz": inner_zip}
    assert (target / "metadata.csv").stat().st_mode & (stat.S_ISUID | stat.S_IRUSR) == stat.S_IRUSR
    assert source.read_bytes() == content


@pytest.mark.parametrize("kind", ["", "zip"])
@pytest.mark.parametrize("name", ["../out", "a/../../out", "..\\out", "C:/out", "{tmp}/out"])
def test_paths_stay_inside(assert_refused, tmp_path, kind, name):
    assert_refused(pack({"fine": b"1", name.format(tmp=tmp_path): b"2"}, kind), "outside the folder")


@pytest.mark.parametrize("member_type", [tarfile.SYMTYPE, tarfile.LNKTYPE])
@pytest.mark.parametrize("link", ["../../../misnamed.tar.gz", "{tmp}/misnamed.tar.gz", "..", "absent"])
def test_links_stay_inside(assert_refused, tmp_path, member_type, link):
    assert_refused(pack({"a": b"1"}, others=[("b", member_type, link.format(tmp=tmp_path))]), "link")


def test_nothing_is_written_through_a_link(assert_refused, tmp_path):
    assert_refused(pack({"door/out": b"1"}, others=[("door", tarfile.SYMTYPE, str(tmp_path))]), "link")


def test_a_link_in_a_zip_becomes_a_plain_file(source, target):
    link = zipfile.ZipInfo("door")
    link.external_attr = stat.S_IFLNK << 16
    source.write_bytes(pack({link: b"../../../misnamed.tar.gz"}, "zip"))
    unpack(source, target)
    assert files_in(target) == {"door": b"../../../misnamed.tar.gz"}


def test_links_to_members_become_copies(source, target):
    links = [("d/soft", tarfile.SYMTYPE, "../a"), ("d/hard", tarfile.LNKTYPE, "a"), ("a", tarfile.LNKTYPE, "a")]
    source.write_bytes(pack({"a": b"1"}, others=links))
    unpack(source, target)
    assert files_in(target) == {"a": b"1", "d/soft": b"1", "d/hard": b"1"}
    assert not (target / "d" / "soft").is_symlink()


@pytest.mark.parametrize("member_type", [tarfile.CHRTYPE, tarfile.FIFOTYPE])
def test_devices_are_refused(assert_refused, member_type):
    assert_refused(pack({"a": b"1"}, others=[("b", member_type, "")]), "device")


@pytest.mark.parametrize("length", [700, 1024, 1100, 2048], ids=["in data", "between", "in header", "no end mark"])
def test_a_cut_tar_is_noticed(assert_refused, length):
    assert_refused(pack({"a": b"1" * 512, "b": b"2" * 512})[:length], "cut short")


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("lost", [4, 40_000])
def test_a_cut_compressed_archive_is_noticed(assert_refused, photo, kind, lost):
    assert_refused(pack({"a": photo}, kind)[:-lost], "cut short")


def test_a_flipped_bit_is_noticed(assert_refused, tar):
    content = bytearray(gzip.compress(tar, compresslevel=0))
    content[5000] ^= 1
    assert_refused(content, "CRC")


def test_what_is_no_sound_archive(assert_refused):
    assert_refused(b"just text", "could not be opened")
    assert_refused(bytes(10_240), "holds no files")
    assert_refused(pack({"a": b"1", "a/b": b"2"}), "File exists")


@pytest.mark.parametrize("kind", ["gz", "zip"])
def test_expansion_stops_at_the_free_space(assert_refused, leave_free, kind):
    leave_free(1_000_000)
    assert_refused(pack({name: bytes(400_000) for name in "abc"}, kind), "Not enough space to unpack")


def test_a_missing_source_is_named(source, target):
    with pytest.raises(InputError, match=r"misnamed.*No such file"):
        unpack(source, target)


def test_leftovers_of_a_killed_run_are_removed(source, target):
    (target.parent / ".set.incomplete").mkdir(parents=True)
    (target.parent / ".set.incomplete" / "stale").touch()
    source.write_bytes(pack({"a": b"1"}))
    unpack(source, target)
    assert files_in(target.parent) == {"set/a": b"1"}


def test_runs_at_once_unpack_once(source, target, bars):
    source.write_bytes(pack({str(number): b"1" for number in range(200)}))
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda _: unpack(source, target, bars), range(3)))
    assert (len(bars.shown), len(files_in(target))) == (1, 200)

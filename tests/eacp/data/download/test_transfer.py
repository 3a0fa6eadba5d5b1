import gzip

import pytest

from eacp.data.download.fetching import fetch
from eacp.errors import DownloadError, EacpError

OLD, NEW = b"a" * 5000, b"b" * 5000
DATE = "Wed, 21 Oct 2015 07:28:00 GMT"


def test_a_cut_download_carries_on_and_counts_bytes(serve, archive_on, target, photo, bars):
    server = serve({"cut": 30_000})
    fetch([(archive_on(server), target)], bars)
    assert (target / "photo.jpg").read_bytes() == photo
    assert server.sent("Range") == [None, "bytes=30000-"]
    first, second, unpacking = bars.shown
    assert first == ["Downloading set.tar", 102_400, 0, 30_000]
    assert second == ["Downloading set.tar", 102_400, 30_000, 72_400]
    assert unpacking == ["Unpacking set", 102_400, 0, 512 + len(photo)]


@pytest.mark.parametrize("checked", [True, False])
def test_a_later_run_carries_on(serve, archive_on, target, photo, checked):
    server = serve({"cut": 30_000}, *[{"status": 503}] * 5)
    with pytest.raises(DownloadError):
        fetch([(archive_on(server, checked=checked), target)])
    assert not target.exists()
    fetch([(archive_on(server, checked=checked), target)])
    assert server.sent("Range")[6:] == ["bytes=30000-"]
    assert (target / "photo.jpg").read_bytes() == photo


@pytest.mark.parametrize(
    ("answer", "ranges"),
    [
        ({"ignore_range": True}, ["bytes=1000-"]),
        ({"start": 500}, ["bytes=1000-", None]),
        ({"status": 416}, ["bytes=1000-", None]),
        ({"status": 206}, ["bytes=1000-", None]),
        ({"longest_range": 2000}, ["bytes=1000-", "bytes=3000-"]),
    ],
)
def test_odd_answers_to_a_range(serve, archive_on, target, tar, answer, ranges):
    server = serve({"cut": 1000}, answer)
    fetch([(archive_on(server, checked=False, unpack=False), target)])
    assert target.read_bytes() == tar
    assert server.sent("Range")[1:] == ranges


@pytest.mark.parametrize(
    "habit",
    [{}, {"headers": {"ETag": None}}, {"headers": {"ETag": 'W/"same"'}}],
    ids=["tag", "no tag", "weak tag"],
)
def test_two_versions_are_never_spliced(serve, archive_on, target, habit):
    server = serve({"body": OLD, "cut": 1000} | habit, otherwise={"body": NEW} | habit)
    fetch([(archive_on(server, checked=False, unpack=False), target)])
    assert target.read_bytes() == NEW


def test_the_date_serves_where_there_is_no_tag(serve, archive_on, target):
    dated = {"body": OLD, "headers": {"ETag": None, "Last-Modified": DATE}}
    server = serve(dated | {"cut": 1000}, dated)
    fetch([(archive_on(server, checked=False, unpack=False), target)])
    assert server.sent("Range") == [None, "bytes=1000-"]
    assert target.read_bytes() == OLD


@pytest.mark.parametrize(("checked", "asked"), [(True, ["bytes=1000-"]), (False, ["bytes=1000-", None])])
def test_only_a_checksum_lets_another_address_carry_on(serve, archive_on, target, checked, asked):
    second = serve()
    fetch([(archive_on(serve({"cut": 1000}, {"status": 404}), second, checked=checked), target)])
    assert second.sent("Range") == asked


def test_416_for_a_file_that_is_whole(serve, archive_on, target, downloads, tar):
    (downloads / "set.tar.partial").write_bytes(tar)
    server = serve()
    fetch([(archive_on(server, size=None), target)])
    assert server.sent("Range") == ["bytes=102400-"]


@pytest.mark.parametrize("length", [1000, 102_400, 200_000])
def test_bad_bytes_from_before_are_not_held_against_the_address(serve, archive_on, target, downloads, photo, length):
    (downloads / "set.tar.partial").write_bytes(b"x" * length)
    fetch([(archive_on(serve()), target)])
    assert (target / "photo.jpg").read_bytes() == photo


@pytest.mark.parametrize("body", [b"<html>Log in</html>", b"another file"])
def test_a_bad_address_does_not_cost_the_bytes_so_far(serve, archive_on, target, downloads, tar, body):
    (downloads / "set.tar.partial").write_bytes(tar[:5000])
    good = serve()
    fetch([(archive_on(serve(otherwise={"body": body}), good), target)])
    assert good.sent("Range") == ["bytes=5000-"]


def test_a_content_encoding_is_neither_asked_for_nor_undone(serve, archive_on, target, tar):
    packed = gzip.compress(tar)
    server = serve({"body": packed, "headers": {"Content-Encoding": "gzip"}})
    fetch([(archive_on(server, checked=False, size=len(packed), unpack=False), target)])
    assert server.sent("Accept-Encoding") == ["identity"]
    assert target.read_bytes() == packed


def test_a_plain_file_that_nothing_vouches_for_is_refused(serve, archive_on, target):
    with pytest.raises(EacpError, match="how long"):
        fetch([(archive_on(serve({"headers": {"Content-Length": None}}), checked=False, unpack=False), target)])

import resource
import select
import subprocess
import sys
import threading
from contextlib import ExitStack

import pytest

from eacp.data.download.fetching import fetch
from eacp.errors import EacpError, InputError

FETCH = """
import logging, pathlib, sys
from eacp.data.download.archive import Archive
from eacp.data.download.fetching import fetch
logging.basicConfig(level=logging.INFO)
fetch([(Archive("set.tar", (sys.argv[1],)), pathlib.Path(sys.argv[2]))])
"""


def test_fetches_once_and_deletes_its_archive(serve, archive_on, target, downloads, photo):
    server = serve()
    for _ in range(2):
        fetch([(archive_on(server), target)] * 2)
    assert (target / "photo.jpg").read_bytes() == photo
    assert len(server.requests) == 1
    assert list(downloads.glob("set*")) == []


def test_mirrors_come_first_in_order(serve, archive_on, target, monkeypatch):
    first, second, origin = serve({"status": 404}), serve(), serve()
    monkeypatch.setenv("EACP_MIRROR", f"{first.base}/a/  {second.base}/b?key=1")
    fetch([(archive_on(origin, filename="my set#1.tar"), target)])
    paths = [[request.path for request in server.requests] for server in (first, second, origin)]
    assert paths == [["/a/my%20set%231.tar"], ["/b/my%20set%231.tar?key=1"], []]


def test_a_nominal_size_does_not_verify(serve, archive_on, target, photo):
    fetch([(archive_on(serve(), size=5, size_is_exact=False), target)])
    assert (target / "photo.jpg").read_bytes() == photo


@pytest.mark.parametrize("unpack", [True, False])
def test_the_users_copy_is_used_and_kept(serve, archive_on, target, downloads, tar, photo, unpack):
    (downloads / "set.tar").write_bytes(tar)
    server = serve()
    fetch([(archive_on(server, unpack=unpack), target)])
    assert (target / "photo.jpg").read_bytes() == photo if unpack else target.read_bytes() == tar
    assert ((downloads / "set.tar").read_bytes(), server.requests) == (tar, [])


@pytest.mark.parametrize(
    ("content", "cause"), [(b"x" * 102_400, "checksum"), (b"x", "1 bytes instead"), (b"<html>", "HTML")], ids=range(3)
)
def test_a_bad_copy_of_the_users_is_named_and_kept(serve, archive_on, target, downloads, content, cause):
    (downloads / "set.tar").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        fetch([(archive_on(serve()), target)])
    assert (downloads / "set.tar").read_bytes() == content


def test_data_without_an_address_says_where_to_save_it(archive_on, target):
    with pytest.raises(EacpError, match=r"save it as .*downloads/closed\.tar"):
        fetch([(archive_on(filename="closed.tar"), target)])


@pytest.mark.parametrize(
    ("present", "peak"),
    [(None, 702_400), ("downloads/a.tar.partial", 692_160), (".a.incomplete/old", 692_160)],
)
def test_space_is_checked_first_for_the_peak(serve, archive_on, target, tar, leave_free, present, peak):
    """Two archives of 102,400 bytes that unpack to 300,000 each, of which one at a time is on the disk."""
    if present:
        (target.parent / present).parent.mkdir(parents=True)
        (target.parent / present).write_bytes(tar[:10_240])
    server = serve()
    wanted = [(archive_on(server, filename=f"{x}.tar", unpacked_size=300_000), target.with_name(x)) for x in "ab"]
    leave_free(peak - 1)
    with pytest.raises(EacpError, match=r"Not enough space to fetch a\.tar, b\.tar"):
        fetch(wanted)
    assert server.requests == []
    leave_free(peak)
    fetch(wanted)


def test_the_servers_size_is_checked_where_none_was_known(serve, archive_on, target, leave_free):
    leave_free(100_000)
    with pytest.raises(EacpError, match="Not enough space to download"):
        fetch([(archive_on(serve(), checked=False), target)])


def test_a_full_disk_keeps_what_has_arrived(serve, archive_on, target):
    server, limits = serve(), resource.getrlimit(resource.RLIMIT_FSIZE)
    command = [sys.executable, "-B", "-c", FETCH, f"{server.base}/set.tar", target]
    run = subprocess.run(
        command,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, limits[1])),
    )
    assert "is full. Free some space" in run.stderr
    fetch([(archive_on(server, checked=False), target)])
    assert server.sent("Range") == [None, "bytes=40000-"]


def test_a_download_that_found_no_room_to_unpack_is_kept(serve, archive_on, target, monkeypatch):
    server = serve()
    with monkeypatch.context() as patch:
        patch.setattr("eacp.data.download.unpacking.free_bytes", lambda folder: 0)
        with pytest.raises(EacpError, match="Not enough space to unpack"):
            fetch([(archive_on(server, checked=False), target)])
    fetch([(archive_on(server, checked=False), target)])
    assert server.sent("Range") == [None, "bytes=102400-"]


def test_two_processes_download_once(serve, target, photo):
    release = threading.Event()
    server = serve({"hold": release})
    command = [sys.executable, "-c", FETCH, server.base, target]
    with ExitStack() as stack:
        runs = [stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True)) for _ in range(2)]
        # The one with the lock is silent until the server answers, so the first words are the other's.
        speaking, _, _ = select.select([run.stderr for run in runs], [], [], 20)
        first_words = speaking[0].readline()
        release.set()
    assert "Waiting for another run" in first_words
    assert ([run.returncode for run in runs], len(server.requests)) == ([0, 0], 1)
    assert (target / "photo.jpg").read_bytes() == photo


def test_the_description_of_an_archive_is_light():
    code = "import sys, eacp.data.download.archive; sys.exit('httpx' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0

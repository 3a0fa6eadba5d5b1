import logging
import threading
import traceback
from email.utils import formatdate

import httpx
import pytest

from eacp.data.download.fetching import fetch
from eacp.errors import DownloadError, EacpError, InputError


def test_five_tries_with_growing_pauses(serve, archive_on, target, downloads, pauses):
    server = serve(otherwise={"status": 503})
    with pytest.raises(DownloadError, match="503 Service Unavailable") as failure:
        fetch([(archive_on(server), target)])
    assert (len(server.requests), pauses) == (5, [1, 2, 4, 8])
    assert f"save it as {downloads / 'set.tar'}" in str(failure.value)
    assert len(str(failure.value).splitlines()) == 2


def test_tries_that_get_further_are_free(serve, archive_on, target, pauses):
    fetch([(archive_on(serve(otherwise={"cut": 10_000})), target)])
    assert pauses == [1] * 10


def test_the_same_bytes_again_are_not_progress(serve, archive_on, target):
    server = serve(otherwise={"cut": 10_000, "ignore_range": True})
    with pytest.raises(DownloadError, match="without sending complete"):
        fetch([(archive_on(server), target)])
    assert len(server.requests) == 6


@pytest.mark.parametrize(("value", "pause"), [("17", 17), ("86400", 300), ("soon", 1), ("-4", 1), (formatdate(0), 1)])
def test_retry_after(serve, archive_on, target, pauses, value, pause):
    fetch([(archive_on(serve({"status": 429, "headers": {"Retry-After": value}})), target)])
    assert pauses == [pause]


def test_a_silent_server_times_out(serve, archive_on, target, monkeypatch):
    monkeypatch.setattr("eacp.data.download.client.TIMEOUT", httpx.Timeout(0.05))
    release = threading.Event()
    with pytest.raises(DownloadError, match="timed out"):
        fetch([(archive_on(serve(otherwise={"hold": release})), target)])
    release.set()


@pytest.mark.parametrize(
    ("answer", "checked", "cause"),
    [
        ({"status": 404}, True, "404 Not Found"),
        ({"body": b"x" * 102_400}, True, "sha256 checksum"),
        ({"body": b"x" * 7}, True, "7 bytes instead of 102,400"),
        ({"body": b"x" * 200_000, "headers": {"Content-Length": None}}, True, "more than the expected"),
        ({"body": b"<!DOCTYPE html><p>Quota"}, True, "HTML page"),
        ({"body": b"\n <HTML lang='en'>"}, False, "HTML page"),
        ({"body": b""}, False, "no bytes"),
        ({"body": b"x" * 2000}, False, "cannot be unpacked"),
    ],
)
def test_what_no_retry_cures_goes_to_the_next_address(serve, archive_on, target, photo, answer, checked, cause):
    bad = serve(otherwise=answer)
    with pytest.raises(EacpError, match=cause) as failure:
        fetch([(archive_on(bad, checked=checked), target)])
    assert not isinstance(failure.value, DownloadError)
    assert (len(bad.requests), target.exists()) == (1, False)
    good = serve()
    fetch([(archive_on(bad, good, checked=checked), target)])
    assert good.sent("Range") == [None]
    assert (target / "photo.jpg").read_bytes() == photo


def test_md5(serve, archive_on, target):
    server = serve({"body": b"abd"}, {"body": b"abc"})
    archive = archive_on(server, checked=False, unpack=False, md5="900150983cd24fb0d6963f7d28e17f72")  # RFC 1321
    with pytest.raises(EacpError, match="md5 checksum"):
        fetch([(archive, target)])
    fetch([(archive, target)])
    assert target.read_bytes() == b"abc"


def test_a_self_signed_certificate_is_refused_with_no_fall_back(serve, archive_on, target, certificate, pauses):
    secure, plain = serve(certificate=certificate), serve()
    with pytest.raises(EacpError, match=r"certificate verify failed: self.signed.*no fall-back"):
        fetch([(archive_on(secure, plain), target)])
    assert secure.requests == plain.requests == pauses == []


def test_redirects_may_not_leave_https(serve, archive_on, target, certificate, monkeypatch, photo):
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    plain, secure = serve(), serve(certificate=certificate)
    redirects = [{"status": 302, "headers": {"Location": server.base}} for server in (plain, secure)]
    archive = archive_on(serve(*redirects, certificate=certificate))
    with pytest.raises(EacpError, match="from https to plain http"):
        fetch([(archive, target)])
    assert plain.requests == []
    fetch([(archive, target)])
    assert (target / "photo.jpg").read_bytes() == photo


def test_secrets_reach_their_server_and_nothing_else(serve, archive_on, target, caplog):
    caplog.set_level(logging.INFO)
    store = serve(otherwise={"status": 503})
    front = serve(otherwise={"status": 302, "headers": {"Location": f"{store.base}/blob?signature=hush"}})
    url = front.base.replace("//", "//ann:hush@") + "/set.tar?token=hush"
    with pytest.raises(DownloadError) as failure:
        fetch([(archive_on(urls=(url,)), target)])
    assert (front.requests[0].path, front.sent("Authorization")[0]) == ("/set.tar?token=hush", "Basic YW5uOmh1c2g=")
    assert store.sent("Authorization")[0] is None
    assert "Trying again" in caplog.text
    assert "hush" not in caplog.text + "".join(traceback.format_exception(failure.value))


@pytest.mark.parametrize("entry", ["/mnt/hush", "ftp://ann:hush@127.0.0.1", "http://127.0.0.1:hush/", "http://[hush"])
def test_a_malformed_mirror_is_named_by_its_number(serve, archive_on, target, monkeypatch, entry):
    monkeypatch.setenv("EACP_MIRROR", f"{serve().base} {entry}")
    with pytest.raises(InputError, match="Entry 2 of EACP_MIRROR") as failure:
        fetch([(archive_on(), target)])
    assert "hush" not in "".join(traceback.format_exception(failure.value))

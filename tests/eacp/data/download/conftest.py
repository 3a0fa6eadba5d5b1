import hashlib
import io
import os
import random
import ssl
import subprocess
import tarfile
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from eacp.data.download.archive import Archive


class Handler(BaseHTTPRequestHandler):
    """Serves `server.body` correctly, but for the misbehaviour that is next in `server.script`."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        server = self.server
        server.requests.append(SimpleNamespace(path=self.path, headers=self.headers))
        plan = server.script.pop(0) if server.script else server.otherwise
        if "hold" in plan:
            plan["hold"].wait(20)
        status, body = plan.get("status", 200), plan.get("body", server.body)
        headers = {"ETag": f'"{hashlib.md5(body).hexdigest()}"'} | plan.get("headers", {})
        if status != 200:
            body = b""
        elif self.headers["Range"] and not plan.get("ignore_range"):
            start = plan.get("start", int(self.headers["Range"].removeprefix("bytes=").rstrip("-")))
            end = min(len(body), start + plan.get("longest_range", len(body)))
            status, span = (206, f"{start}-{end - 1}") if start < len(body) else (416, "*")
            headers["Content-Range"] = f"bytes {span}/{len(body)}"
            body = body[start:end]
        self.close_connection = True
        with suppress(OSError):
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                if value is not None:
                    self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body[: plan.get("cut")])

    def log_message(self, *args):
        pass


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The seconds that would have been slept. Also keeps the user's mirrors and proxies out."""
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name == "EACP_MIRROR":
            monkeypatch.delenv(name)
    slept = []
    monkeypatch.setattr("eacp.data.download.client.sleep", slept.append)
    return slept


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificate")
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test -days 2"
    command += " -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out certificate.pem"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder / "certificate.pem"


@pytest.fixture(autouse=True)
def authorities(monkeypatch, tmp_path):
    """Trust nobody unless a test says so. It also saves loading the usual list for every request."""
    monkeypatch.delenv("SSL_CERT_FILE", raising=False)
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path))


@pytest.fixture(scope="session")
def photo():
    return random.Random(0).randbytes(100_000)


@pytest.fixture(scope="session")
def tar(photo):
    """102,400 bytes."""
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        entry = tarfile.TarInfo("./photo.jpg")
        entry.size = len(photo)
        archive.addfile(entry, io.BytesIO(photo))
    return packed.getvalue()


@pytest.fixture
def serve(tar):
    servers = []

    def start(*script, otherwise=None, certificate=None):
        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate, certificate.with_name("key.pem"))
            server.socket = context.wrap_socket(server.socket, server_side=True)
        server.body, server.script, server.otherwise, server.requests = tar, list(script), otherwise or {}, []
        server.base = f"{'https' if certificate else 'http'}://127.0.0.1:{server.server_port}"
        server.sent = lambda header: [request.headers[header] for request in server.requests]
        threading.Thread(target=server.serve_forever, args=[0.005], daemon=True).start()
        servers.append(server)
        return server

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture
def archive_on(tar):
    def describe(*servers, checked=True, **changes):
        known = {"size": len(tar), "sha256": hashlib.sha256(tar).hexdigest()} if checked else {}
        urls = tuple(f"{server.base}/set.tar" for server in servers)
        return Archive(**{"filename": "set.tar", "urls": urls} | known | changes)

    return describe


@pytest.fixture
def target(home):
    return home / "data" / "set"


@pytest.fixture
def downloads(home):
    (home / "data" / "downloads").mkdir(parents=True)
    return home / "data" / "downloads"


@pytest.fixture
def leave_free(monkeypatch):
    """Pretend that this much is free beyond the reserve of 50 MB."""

    def leave(n_bytes):
        monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=50_000_000 + n_bytes))

    return leave


@pytest.fixture
def bars():
    """A progress callback that keeps [title, total, done before, counted since] of each bar in `shown`."""

    @contextmanager
    def progress(title, total, done):
        amounts = []
        try:
            yield amounts.append
        finally:
            progress.shown.append([title, total, done, sum(amounts)])

    progress.shown = []
    return progress

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from prefect.settings import PREFECT_API_URL, PREFECT_CLIENT_MAX_RETRIES, temporary_settings

from tasks.dashboard import show_link


@pytest.mark.filterwarnings("ignore:Artifact creation outside")
def test_a_busy_server_is_asked_once_and_the_run_keeps_its_own_retries(monkeypatch):
    asked = []

    class Busy(BaseHTTPRequestHandler):
        def do_POST(self):
            asked.append(self.path)
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(503)
            self.send_header("Retry-After", "0")
            self.end_headers()

        def do_GET(self):
            self.send_error(404)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Busy) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        with temporary_settings({PREFECT_API_URL: f"{address}/api", PREFECT_CLIENT_MAX_RETRIES: 2}):
            show_link("report", "The report", address)
            assert PREFECT_CLIENT_MAX_RETRIES.value() == 2
        server.shutdown()
    assert asked == ["/api/artifacts/"]

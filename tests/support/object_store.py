"""An S3 server on loopback."""

import logging
import threading
import uuid
from contextlib import contextmanager
from urllib.parse import parse_qs

import httpx
from werkzeug.serving import make_server


class ObjectStore:
    def __init__(self):
        from moto.moto_server.werkzeug_app import create_backend_app

        self._app = create_backend_app("s3")
        self.requests = []
        """The method and path of each."""
        self.refuses = lambda method, path: False
        self.granted = "/"
        """Requests outside this path are refused. A listing counts as one for its prefix."""
        self.server = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.address = f"http://127.0.0.1:{self.server.port}"
        # With all of these set, no client looks for keys or a region anywhere else.
        self.environment = {
            "AWS_ENDPOINT_URL": self.address,
            "AWS_ENDPOINT_URL_S3": self.address,
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "secret-of-the-bucket",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def new_bucket(self):
        name = f"bucket-{uuid.uuid4().hex[:8]}"
        httpx.put(f"{self.address}/{name}", trust_env=False).raise_for_status()
        return name

    def _answer(self, request, respond):
        asked = (request["REQUEST_METHOD"], request["PATH_INFO"])
        prefix = parse_qs(request["QUERY_STRING"]).get("prefix", [""])[0]
        # S3 judges a deletion of many objects key by key.
        is_granted = f"{asked[1].rstrip('/')}/{prefix}".startswith(self.granted) or "delete" in request["QUERY_STRING"]
        if self.refuses(*asked) or not is_granted:
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            respond("403 Forbidden", [("Content-Length", "0")])
            return []
        self.requests.append(asked)
        return self._app(request, respond)


@contextmanager
def object_store():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    store = ObjectStore()
    threading.Thread(target=store.server.serve_forever, args=[0.02], daemon=True).start()
    try:
        yield store
    finally:
        store.server.shutdown()
        store.server.server_close()

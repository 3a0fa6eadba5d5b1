"""The process of a run's own Prefect server. This imports no Prefect, so the server can start while the run does."""

import logging
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from eacp.errors import EacpError
from eacp.store.files import free_bytes, require_space
from eacp.store.places import home
from tasks.environment import configure, names_a_prefect_server
from tasks.services.status import is_up

logger = logging.getLogger("eacp.tasks")

PATIENCE_SECONDS = 30


class EmbeddedServer:
    def __init__(self) -> None:
        folder = home() / "prefect"
        require_space("keep a record of this run", 0, folder, free_bytes(folder))
        if not (folder / "server.log").exists():
            logger.info("Setting up Prefect and MLflow in %s (first run only)", home())
        with (folder / "server.log").open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", Path(__file__).with_name("embedded_server.py"), folder / "start.lock"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                start_new_session=True,
            )
        self.advice = f"Check that the disk that holds {home()} is not full; the server's log is {log.name}"

    def wait_for_address(self) -> str:
        port = next((line.split()[1] for line in self._process.stdout or () if line.startswith("port ")), None)
        if port is None:
            raise EacpError(f"Prefect's embedded server did not start. {self.advice}")
        return f"http://127.0.0.1:{port}/api"

    def stop(self) -> None:
        if self._process.returncode is None:
            with suppress(subprocess.TimeoutExpired):
                self._process.communicate(timeout=PATIENCE_SECONDS)
            self._process.kill()


@contextmanager
def head_start() -> Iterator[EmbeddedServer | None]:
    """Start the server now, unless the run seems to have another. Enter this before importing Prefect."""
    configure()
    server = None if names_a_prefect_server() or is_up() else EmbeddedServer()
    try:
        yield server
    finally:
        if server:
            server.stop()

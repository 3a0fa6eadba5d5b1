"""One process that is kept running."""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from eacp.errors import EacpError
from eacp.store.files import writing
from eacp.store.places import home
from tasks.addresses import without_secrets

logger = logging.getLogger("eacp.tasks")

START_SECONDS = 300
# A process that stops this often, this soon, is not cured by starting it again.
MOST_RESTARTS, WITHIN_SECONDS = 3, 120


@dataclass
class Service:
    name: str
    arguments: list[str]
    """Python's. Secrets go in the environment, as every user of a machine can read a command line."""
    environment: dict[str, str]
    is_ready: Callable[[], bool]
    folder: Path | None = None
    _process: "subprocess.Popen[bytes] | None" = None
    _restarts: list[float] = field(default_factory=list)

    @property
    def log(self) -> Path:
        return home() / "logs" / f"{self.name.split()[0].lower()}.log"

    def start(self) -> None:
        python = [sys.executable, "-P"]
        with writing(self.log.parent), self.log.open("ab" if self._restarts else "wb") as log:
            self._process = subprocess.Popen(
                [*python, Path(__file__).with_name("tether.py"), *python, *self.arguments],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env=os.environ | self.environment,
                start_new_session=True,  # Ctrl-C must not reach it: the order of stopping matters
            )

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not self.is_ready():
            if self._has_stopped() or time.monotonic() > deadline:
                raise self._failure("did not start")
            time.sleep(0.2)

    def keep_running(self) -> None:
        if self._has_stopped():
            now = time.monotonic()
            self._restarts = [*(moment for moment in self._restarts if moment > now - WITHIN_SECONDS), now]
            if len(self._restarts) > MOST_RESTARTS:
                raise self._failure("keeps stopping")
            logger.warning("The %s stopped, and is being started again. Its log is %s", self.name, self.log)
            self.stop()
            self.start()

    def stop(self) -> None:
        if self._process and self._process.stdin:
            self._process.stdin.close()
            self._process.wait()

    def _has_stopped(self) -> bool:
        return self._process is None or self._process.poll() is not None

    def _failure(self, what: str) -> EacpError:
        lines = [line.strip() for line in self.log.read_text(errors="replace").splitlines() if line.strip()]
        last = next((line for line in reversed(lines) if "error" in line.lower()), lines[-1] if lines else "no message")
        return EacpError(f"The {self.name} {what} ({without_secrets(last)[:200]}). Its log is {self.log}")

"""Servers that a test starts, and that end with it."""

import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from tasks.services import tether

BIN = Path(sys.executable).parent


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as held:
        return held.getsockname()[1]


@contextmanager
def running(command, log, **options):
    """Tethered, so that it ends even if pytest is killed. Yields a function that waits for a condition."""
    with log.open("wb") as file:
        tethered = [sys.executable, "-P", tether.__file__, *map(str, command)]
        process = subprocess.Popen(tethered, stdin=subprocess.PIPE, stdout=file, stderr=file, **options)

    def wait_until(condition, seconds=300):
        deadline = time.monotonic() + seconds
        while not (found := condition()):
            assert process.poll() is None, log.read_text()
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.2)
        return found

    try:
        yield wait_until
    finally:
        process.communicate()

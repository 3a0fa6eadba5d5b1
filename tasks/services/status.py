"""Whether ``eacp up`` is running in this home, and where its servers are."""

import json
from dataclasses import asdict, dataclass

from filelock import FileLock, Timeout

from eacp.store.files import write_atomically
from eacp.store.places import home

FORMAT_VERSION = 1
PREFECT_PORT, MLFLOW_PORT, LOOPBACK = 4200, 5000, "127.0.0.1"


@dataclass(frozen=True)
class Status:
    prefect: str = f"http://{LOOPBACK}:{PREFECT_PORT}"
    mlflow: str = f"http://{LOOPBACK}:{MLFLOW_PORT}"
    api: str | None = None
    """Where this machine reaches the Prefect server, if that is ours."""
    serves_mlflow: bool = True

    @property
    def own_prefect(self) -> str:
        """Where this home's own database is shown, though the last start may have used another's server."""
        return self.prefect if self.api else Status.prefect

    @property
    def own_mlflow(self) -> str:
        return self.mlflow if self.serves_mlflow else Status.mlflow

    @staticmethod
    def last() -> "Status":
        """As of the last start, which is the best guess for the next."""
        try:
            stored = json.loads((home() / "up.json").read_bytes())
            return Status(stored["prefect"], stored["mlflow"], stored["api"], stored["serves_mlflow"])
        except (OSError, ValueError, KeyError, TypeError):
            return Status()

    def save(self) -> None:
        write_atomically(home() / "up.json", json.dumps({"version": FORMAT_VERSION, **asdict(self)}).encode())


def has_been_up() -> bool:
    return (home() / "up.json").exists()


def up_lock() -> FileLock:
    return FileLock(home() / "up.lock")


def is_up() -> bool:
    try:
        with up_lock().acquire(blocking=False):
            return False
    except Timeout:
        return True

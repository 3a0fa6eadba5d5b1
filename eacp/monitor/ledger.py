"""A monitor's record: a Parquet file for each step. One rename commits a step's ids, sets and figures together."""

import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from eacp.atomic import LEFTOVER_PATTERN
from eacp.errors import EacpError
from eacp.store.files import holding, write_atomically
from eacp.store.places import home
from eacp.store.states import State, read_state, write_state

FORMAT_VERSION = NOTE_VERSION = 1
# Starts the name of the column that keeps a table's outputs or texts, as the table may be gone before an audit.
INPUT = "input_"
GROUP = "group"


class Step(NamedTuple):
    number: int
    time: float
    metrics: dict[str, float]


@dataclass(frozen=True)
class Ledger:
    key: str

    @property
    def folder(self) -> Path:
        return home() / "monitors" / self.key

    @contextmanager
    def lock(self) -> Iterator[None]:
        with holding(self.folder / "_lock", "watching this folder"):
            for leftover in self.folder.glob(LEFTOVER_PATTERN):
                leftover.unlink()
            try:
                yield
            finally:
                shutil.rmtree(self.scratch(), ignore_errors=True)

    def scratch(self) -> Path:
        """For files that one run needs."""
        (folder := self.folder / "_scratch").mkdir(parents=True, exist_ok=True)
        return folder

    def numbers(self) -> list[int]:
        return sorted(int(path.stem.partition("-")[2]) for path in self.folder.glob("step-*[0-9].parquet"))

    def steps(self) -> list[Step]:
        steps = []
        for number in self.numbers():
            with self._opened(number) as file:
                about = json.loads(file.metadata.metadata[b"eacp"])
                steps.append(Step(number, about["time"], about["metrics"]))
        return steps

    def read(self, number: int, *columns: str) -> pa.Table:
        with self._opened(number) as file:
            return file.read(columns=list(columns) or None)

    def columns(self, number: int) -> list[str]:
        with self._opened(number) as file:
            return list(file.schema_arrow.names)

    def keys(self, number: int) -> list[tuple[str, str]]:
        """Each row's name, and a key that no other row of the record has."""
        rows = zip(*self.read(number, "id", "sha256").to_pydict().values(), strict=True)
        return [(name, hashlib.sha256(f"{digest} {name}".encode()).hexdigest()[:16]) for name, digest in rows]

    def window(self) -> State | None:
        """The latest rows as of the last step."""
        numbers = self.numbers()
        return read_state(self._window_path(numbers[-1])) if numbers else None

    def commit(self, step: Step, table: pa.Table, window: State) -> None:
        write_state(self._window_path(step.number), window)
        about = {"version": FORMAT_VERSION, "time": step.time, "metrics": step.metrics}
        sink = pa.BufferOutputStream()
        table = table.replace_schema_metadata({"eacp": json.dumps(about)})
        pq.write_table(table, sink, compression="zstd", write_page_checksum=True)
        write_atomically(self._step_path(step.number), memoryview(sink.getvalue()))
        for older in set(self.folder.glob("_window-*")) - {self._window_path(step.number)}:
            older.unlink()

    def unjudged(self, steps: list[Step]) -> list[Step]:
        """Those for which no run has yet got as far as deciding whether to warn."""
        try:
            judged = int((self.folder / "_judged").read_text())
        except (OSError, ValueError):
            judged = -1
        return [step for step in steps if step.number > judged]

    def mark_judged(self, number: int) -> None:
        write_atomically(self.folder / "_judged", str(number).encode())

    def note(self, name: str) -> dict[str, Any]:
        """Empty if there is none yet."""
        path = self.folder / f"_{name}.json"
        try:
            note: dict[str, Any] = json.loads(path.read_bytes())
            if (version := note["version"]) > NOTE_VERSION:
                raise EacpError(f"{path} was made by a newer eacp (format {version}). Upgrade eacp.")
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise EacpError(f"{path} is damaged. Delete it, and the monitor's {name} starts anew.") from error
        return note

    def keep_note(self, name: str, note: dict[str, Any]) -> None:
        write_atomically(self.folder / f"_{name}.json", json.dumps({"version": NOTE_VERSION, **note}).encode())

    def _step_path(self, number: int) -> Path:
        return self.folder / f"step-{number:06}.parquet"

    def _window_path(self, number: int) -> Path:
        return self.folder / f"_window-{number:06}.safetensors"

    @contextmanager
    def _opened(self, number: int) -> Iterator[pq.ParquetFile]:
        path = self._step_path(number)
        try:
            with pq.ParquetFile(path, page_checksum_verification=True) as file:
                if (version := json.loads(file.metadata.metadata[b"eacp"])["version"]) > FORMAT_VERSION:
                    raise EacpError(f"{path} was made by a newer eacp (format {version}). Upgrade eacp.")
                yield file
        except (OSError, ValueError, KeyError, TypeError, pa.ArrowException) as error:
            raise EacpError(f"{path} is damaged. Delete it, and the next run does that step again.") from error

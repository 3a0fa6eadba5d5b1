"""What the speed benchmarks share. It imports nothing large, as a child's peak memory starts from its parent's."""

import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

HERE = Path(__file__).parent
REPEATS = int(os.environ.get("REPEATS", "3"))
RESNET = "timm:resnet18.a1_in1k"
SAMPLE_SECONDS = 0.25


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    output: str = ""
    cpu: float = 0
    """Seconds, over all threads."""


@contextmanager
def watching_memory(pid: int) -> Iterator[list[int]]:
    """Samples of the bytes resident in a process and all under it. Pages that two of them share count twice."""
    samples, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(SAMPLE_SECONDS):
            with suppress(psutil.Error):
                root = psutil.Process(pid)
                samples.append(sum(each.memory_info().rss for each in (root, *root.children(recursive=True))))

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield samples
    finally:
        done.set()


def run(*arguments: object) -> Cost:
    """Python, as a whole process. Its peak memory includes its children's, such as Prefect's server."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as messages:
        start = time.perf_counter()
        process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=output, stderr=messages)
        with watching_memory(process.pid) as samples:
            _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        output.seek(0)
        messages.seek(0)
        if process.returncode:
            sys.exit(messages.read())
        # The system knows the exact peak, but only of the largest single process.
        largest = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Cost(seconds, max(largest, *samples) / 1e6, output.read(), usage.ru_utime + usage.ru_stime)


def eacp(*arguments: object) -> Cost:
    return run("-m", "eacp", *arguments)


def self_timed(*arguments: object) -> Cost:
    """A script whose last line is the seconds that its work took."""
    cost = run(*arguments)
    return cost._replace(seconds=float(cost.output.split()[-1]))


def alternate(contenders: dict[str, Callable[[], Cost]]) -> dict[str, Cost]:
    """Medians over rounds in which each runs once, so that a change in the machine's load hits all alike."""
    rounds = [{name: measure() for name, measure in contenders.items()} for _ in range(REPEATS)]
    return {
        name: Cost(
            statistics.median(each[name].seconds for each in rounds),
            statistics.median(each[name].megabytes for each in rounds),
            rounds[-1][name].output,
            statistics.median(each[name].cpu for each in rounds),
        )
        for name in contenders
    }


@contextmanager
def scratch() -> Iterator[Path]:
    """A working folder with an EACP_HOME of its own, and none of the user's servers."""
    with tempfile.TemporaryDirectory() as name:
        for variable in ("MLFLOW_TRACKING_URI", "PREFECT_API_URL", "PREFECT_HOME", "EACP_CACHE", "EACP_RAY"):
            os.environ.pop(variable, None)
        os.environ.update(EACP_HOME=f"{name}/home", PREFECT_PROFILES_PATH=f"{name}/no-profiles.toml")
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        yield Path(name)


def photos() -> Path:
    if not (shared := os.environ.get("EACP_SHARED")):
        print("Skipped: EACP_SHARED does not name the folder with the reference photos.")
        sys.exit()
    return Path(shared, "data", "photos").resolve()


def _described() -> str:
    return Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""


def instruction_sets() -> list[str]:
    return sorted({*re.findall(r"\b(?:avx2|avx512f|avx512_bf16|amx_bf16|asimd|sve|bf16)\b", _described())})


def has_bf16() -> bool:
    return any("bf16" in name for name in instruction_sets())


def show(*rows: list[object]) -> None:
    """A Markdown table, whose first row is its heading."""
    lines = [f"| {' | '.join(map(str, row))} |" for row in rows]
    print("", lines[0], "|---|" + "--:|" * (len(rows[0]) - 1), *lines[1:], "", sep="\n", flush=True)


if __name__ == "__main__":
    model = re.search(r"model name\s*: (.*)", _described())
    print(f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, {', '.join(instruction_sets())}")
    print(f"Medians of {REPEATS} alternating repeats")

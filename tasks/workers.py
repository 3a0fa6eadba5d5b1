"""Where the heavy tasks run: in this process, one at a time, or on the Ray cluster that EACP_RAY names.

On Ray a pass is one task, so it stays on one worker. If that dies, Ray runs it again, and it resumes.
Ray is an extra, so it is imported where it is used.
"""

import contextvars
import inspect
import logging
import os
import socket
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, cast
from urllib.parse import urlsplit

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.settings import get_current_settings

from eacp.errors import EacpError, InputError, explain, setting
from eacp.models.hardware import Hardware, choose_hardware, keep_freed_memory, warn_of_idle_gpus
from eacp.plugins import FILES_VARIABLE, load_plugins
from eacp.store.places import CACHE_VARIABLE, cache_folder
from tasks.console import without_secrets
from tasks.dashboard import send_logs
from tasks.environment import RAY_VARIABLE, ray_address

if TYPE_CHECKING:
    from prefect_ray import RayTaskRunner

logger = logging.getLogger("eacp.tasks")

# One pass gains little from more.
MOST_CORES = 8
MOST_UNDER_WAY, SECONDS_BETWEEN_COUNTS = 2048, 5
HOOK = "eacp.launch.start_worker"

Job = TypeVar("Job")
Done = TypeVar("Done")


class Workers:
    hardware: Hardware | None = None
    """What the passes will run on, if that is not this machine's to say."""

    def run(self, task: Callable[..., Done], *arguments: Any, runs_network: bool = False) -> Done:
        return task(*arguments)

    def map(self, work: Callable[[Job], Done], jobs: Iterable[Job]) -> Iterator[Done]:
        """In the jobs' order, however many are under way at once."""
        return map(work, jobs)


def open_workers(device: str, precision: str, decoders: int | None) -> AbstractContextManager[Workers]:
    address = ray_address()
    return _connect(address, device, precision, decoders) if address else nullcontext(Workers())


class _Cluster(Workers):
    def __init__(self, runner: "RayTaskRunner", on_gpu: bool) -> None:
        shares = [node["CPU"] // node["GPU"] if on_gpu else node["CPU"] for node in _nodes(on_gpu)]
        # Settled once, as another number of threads rounds differently.
        self.cores = int(max(1, min(*shares, MOST_CORES)))
        self._runner, self._on_gpu, self._needs = runner, on_gpu, {"num_cpus": self.cores, "num_gpus": int(on_gpu)}
        self.slots = self._count_slots()
        # One thread starts the jobs in their order. Each job then has a thread, which waits for its tasks.
        self._starter, self._threads = ThreadPoolExecutor(1), ThreadPoolExecutor(MOST_UNDER_WAY)
        self._under_way: set[Future[Any]] = set()
        self._closing = threading.Event()

    def run(self, task: Callable[..., Done], *arguments: Any, runs_network: bool = False) -> Done:
        import ray
        from prefect_ray.context import remote_options

        remote = cast(Task[..., Done], task)
        parameters = dict(inspect.signature(remote.fn).bind(*arguments).arguments)
        with remote_options(**(self._needs if runs_network else {"num_cpus": 1})):
            future = self._runner.submit(remote, parameters)
        while not ray.wait([future.wrapped_future], timeout=0.5, fetch_local=False)[0]:
            if self._closing.is_set():
                raise CancelledError
        try:
            return cast(Done, future.result())
        except ray.exceptions.RayError as error:
            cause = explain(getattr(error, "cause", None) or error)[:160]
            raise EacpError(
                f"Ray could not run {remote.name} ({cause}). Check that every node has this version of eacp, "
                "and enough memory, then run again: finished work is kept."
            ) from error

    def map(self, work: Callable[[Job], Done], jobs: Iterable[Job]) -> Iterator[Done]:
        starts = [self._starter.submit(self._start, contextvars.copy_context(), work, job) for job in jobs]
        return (start.result().result() for start in starts)

    def close(self) -> None:
        """Ray ends a job's tasks when its driver leaves."""
        self._closing.set()
        self._starter.shutdown(cancel_futures=True)
        self._threads.shutdown(cancel_futures=True)

    def _start(self, context: contextvars.Context, work: Callable[[Job], Done], job: Job) -> Future[Done]:
        """With two jobs for each slot, no worker idles while a rule is evaluated, and an autoscaler sees a queue."""
        while not self._closing.is_set():
            if (slots := self._count_slots()) != self.slots:
                self.slots = slots
                context.run(logger.info, "Ray's nodes have changed: %d passes at a time", slots)
            self._under_way = {future for future in self._under_way if not future.done()}
            if len(self._under_way) < 2 * max(slots, 1):
                self._under_way.add(future := self._threads.submit(context.run, work, job))
                return future
            wait(self._under_way, SECONDS_BETWEEN_COUNTS, FIRST_COMPLETED)
        raise CancelledError

    def _count_slots(self) -> int:
        fitting = ((node["CPU"] // self.cores, node.get("GPU", 0)) for node in _nodes(self._on_gpu))
        return int(sum(min(by_cores, gpus) if self._on_gpu else by_cores for by_cores, gpus in fitting))


def _nodes(with_gpu: bool) -> list[dict[str, float]]:
    """The resources of those that can run a pass now."""
    import ray

    alive = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    return [node for node in alive if node.get("CPU", 0) >= 1 and node.get("GPU", 0) >= with_gpu]


@contextmanager
def _connect(address: str, device: str, precision: str, decoders: int | None) -> Iterator[_Cluster]:
    import ray
    from prefect_ray import RayTaskRunner

    if device.lower().startswith("cuda:"):
        remedy = f"Use {setting('device', 'cuda')}."
        raise InputError(f"Ray gives each pass a GPU of its own choice, so it cannot heed {device}. {remedy}")
    with _session(address), RayTaskRunner() as runner:
        _check_prefect_in_reach({node["NodeManagerHostname"] for node in ray.nodes() if node["Alive"]})
        on_gpu = device.lower().startswith("cuda") or (device.lower() == "auto" and bool(_nodes(with_gpu=True)))
        if not _nodes(on_gpu):
            raise InputError(
                f"No node of the Ray cluster has a {'GPU' if on_gpu else 'core'} to offer. Add one that has"
                + (f", or use {setting('device', 'cpu')}." if on_gpu else ".")
            )
        cluster = _Cluster(runner, on_gpu)
        try:
            # Ray shows each pass its own GPU as the first.
            found = cluster.run(find_hardware, "cuda" if on_gpu else device, precision, decoders, runs_network=True)
            cluster.hardware = (
                replace(found, workers=min(found.workers, cluster.cores - 1)) if decoders is None else found
            )
            logger.info(
                "Running on Ray: %d passes at a time, on %s in %s", cluster.slots, found.device, found.precision
            )
            yield cluster
        finally:
            cluster.close()


@task(task_run_name="find the workers' hardware", cache_policy=NO_CACHE)
def find_hardware(device: str, precision: str, decoders: int | None) -> Hardware:
    warn_of_idle_gpus(device)
    return choose_hardware(device, precision, decoders)


def prepare_worker() -> None:
    keep_freed_memory()
    load_plugins()
    send_logs()


@contextmanager
def _session(address: str) -> Iterator[None]:
    import ray

    # No keys: Ray writes a job's environment to its logs.
    cache = os.environ[CACHE_VARIABLE] if "://" in os.environ.get(CACHE_VARIABLE, "") else str(cache_folder())
    variables = {CACHE_VARIABLE: cache, FILES_VARIABLE: os.environ.get(FILES_VARIABLE, "")}
    variables["PREFECT_LOGGING_TO_API_WHEN_MISSING_FLOW"] = "ignore"
    try:
        knock(address)
        ray.init(
            address,
            runtime_env={"env_vars": variables, "worker_process_setup_hook": HOOK},
            logging_level=logging.ERROR,
        )
    except ray.exceptions.AuthenticationError:
        raise EacpError(
            f"Ray at {without_secrets(address)} refused us. Set RAY_AUTH_TOKEN to the cluster's token."
        ) from None
    except (OSError, ValueError, RuntimeError) as error:
        raise EacpError(
            f"Cannot reach Ray at {without_secrets(address)} ({without_secrets(explain(error))[:160]}). "
            f"Start it with 'ray start --head', or unset {RAY_VARIABLE}."
        ) from None
    try:
        yield
    finally:
        ray.shutdown()


def knock(address: str) -> None:
    """Ray itself would try a closed port for minutes."""
    if address != "auto":
        parts = urlsplit(address if "://" in address else f"//{address}")
        if not parts.port or parts.scheme:
            raise ValueError("write it as HOST:PORT, or auto")
        socket.create_connection((parts.hostname, parts.port), timeout=10).close()


def _check_prefect_in_reach(hosts: set[str]) -> None:
    api = urlsplit(get_current_settings().api.url or "//localhost").hostname
    if api in ("127.0.0.1", "localhost", "::1") and (others := sorted(hosts - {socket.gethostname()})):
        raise InputError(
            f"Ray's node {others[0]} cannot reach a Prefect server on this machine's loopback. "
            "Set PREFECT_API_URL to one that every node reaches; see docs/servers.md."
        )

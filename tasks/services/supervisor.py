"""Start the servers and the runner, keep them running, and stop them in the reverse order."""

import logging
import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from filelock import FileLock
from prefect.settings import get_current_settings

from eacp.errors import InputError
from eacp.store.places import cache_folder, home
from tasks.addresses import without_secrets
from tasks.orchestration import bypass_proxy, check_server
from tasks.services.servers import MLFLOW_SECRET, PREFECT_PASSWORD, Listener, mlflow_service, prefect_service
from tasks.services.service import Service
from tasks.services.status import Status
from tasks.tracking.failures import explaining_failures
from tasks.tracking.store import connect, tracking_uri

logger = logging.getLogger("eacp.tasks")


def supervise(prefect: Listener, mlflow: Listener, runner_script: Path, on_ready: Callable[[Status], None]) -> None:
    """Until interrupted. A server that the user has named is used in place of ours."""
    settings, store = get_current_settings(), tracking_uri()
    own_prefect, own_mlflow = not settings.api.url, not store.startswith(("http", "databricks"))
    check_listeners(prefect if own_prefect else None, mlflow if own_mlflow else None)
    cache_folder()
    if not own_prefect:
        check_server()
    status = Status(
        prefect.outside if own_prefect else without_secrets(str(settings.ui_url)),
        mlflow.outside if own_mlflow else without_secrets(store).rstrip("/"),
        f"{prefect.inside}/api" if own_prefect else None,
        own_mlflow,
    )
    status.save()
    bypass_proxy(prefect.inside)
    logger.info("Starting, under %s", home())

    with ExitStack() as stack:
        services = []

        def start(service: Service) -> Service:
            services.append(service)
            stack.callback(service.stop)
            service.start()
            return service

        # Two servers that migrate one new database at once break it.
        with FileLock(home() / "prefect" / "start.lock"):
            if own_prefect:
                start(prefect_service(prefect))
            with explaining_failures("open"):
                connect().search_experiments(max_results=1)
            if own_mlflow:
                start(mlflow_service(mlflow, store))
            if own_prefect:
                services[0].wait_until_ready()
        start(_runner_service(runner_script, status))
        for service in services:
            service.wait_until_ready()
        on_ready(status)
        while True:
            time.sleep(0.5)
            for service in services:
                service.keep_running()


def check_listeners(prefect: Listener | None, mlflow: Listener | None) -> None:
    if prefect and prefect == mlflow:
        raise InputError(f"Both servers were given port {prefect.port}. Give each its own.")
    for listener, name, secret in ((prefect, "Prefect", PREFECT_PASSWORD), (mlflow, "MLflow", MLFLOW_SECRET)):
        if listener:
            listener.check_free(f"--{name.lower()}-port")
            if not listener.is_loopback:
                logger.warning(
                    f"{name} listens beyond this machine, on {listener.host}, without encryption"
                    + ("." if os.environ.get(secret) else f" or password. Set {secret}; see docs/team.md.")
                )


def _runner_service(script: Path, status: Status) -> Service:
    ready = home() / "runner.ready"
    ready.unlink(missing_ok=True)
    arguments, environment = [str(script), str(ready)], {}
    if status.api:
        arguments.append("--alone")
        environment = {"PREFECT_API_URL": status.api, "PREFECT_UI_URL": status.prefect}
        if password := os.environ.get(PREFECT_PASSWORD):
            environment["PREFECT_API_AUTH_STRING"] = password
    return Service("runner", arguments, environment, ready.exists)

"""Start the servers and the runner, keep them running, and stop them in the reverse order."""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from filelock import FileLock
from prefect.settings import get_current_settings

from eacp.errors import EacpError, InputError
from eacp.store.files import writing
from eacp.store.places import cache_folder, home
from eacp.store.privacy import keep_private
from tasks.console import without_secrets
from tasks.orchestration import bypass_proxy, check_server
from tasks.services.listener import Listener, bracketed
from tasks.services.passwords import PREFECT_PASSWORD, check_mlflow_password, mlflow_sign_in, require_passwords
from tasks.services.status import Status
from tasks.services.tether import APART
from tasks.tracking.location import artifacts_folder, is_server, tracking_uri
from tasks.tracking.store import connect, explaining_failures
from tasks.tracking.ui import server_address

logger = logging.getLogger("eacp.tasks")

START_SECONDS = 300
ORIGINS = "MLFLOW_SERVER_CORS_ALLOWED_ORIGINS"
# A process that stops this often, this soon, is not cured by starting it again.
MOST_RESTARTS, WITHIN_SECONDS = 3, 120


@dataclass
class Service:
    """One process that is kept running."""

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
                **APART,  # Ctrl-C must not reach it: the order of stopping matters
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


def supervise(prefect: Listener, mlflow: Listener, runner_script: Path, on_ready: Callable[[Status], None]) -> None:
    """Until interrupted. A server that the user has named is used in place of ours."""
    settings, store = get_current_settings(), tracking_uri()
    own_prefect, own_mlflow = not settings.api.url, not is_server()
    check_listeners(prefect if own_prefect else None, mlflow if own_mlflow else None)
    cache_folder()
    if not own_prefect:
        check_server()
    with explaining_failures("open"):
        mlflow_page = mlflow.outside if own_mlflow else server_address() or without_secrets(store)
    status = Status(
        prefect.outside if own_prefect else without_secrets(str(settings.ui_url)),
        mlflow_page,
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
                start(_prefect_service(prefect))
            with explaining_failures("open"):
                connect().search_experiments(max_results=1)
            if own_mlflow:
                start(_mlflow_service(mlflow, store))
            if own_prefect:
                services[0].wait_until_ready()
        start(_runner_service(runner_script, status))
        for service in services:
            service.wait_until_ready()
        if own_mlflow:
            check_mlflow_password(mlflow.inside)
        keep_private(home())  # MLflow's server has made its own files by now
        on_ready(status)
        while True:
            time.sleep(0.5)
            for service in services:
                service.keep_running()


def check_listeners(prefect: Listener | None, mlflow: Listener | None) -> None:
    if prefect and prefect == mlflow:
        raise InputError(f"Both servers were given port {prefect.port}. Give each its own.")
    if (ours := prefect or mlflow) and not ours.is_loopback:
        require_passwords(ours.host, prefect=bool(prefect), mlflow=bool(mlflow))
        logger.warning("Other machines can connect, and nothing is encrypted. Put a TLS proxy or a VPN in front.")
    for listener, port_setting in ((prefect, "prefect_port"), (mlflow, "mlflow_port")):
        if listener:
            listener.check_free(port_setting)


def _prefect_service(listener: Listener) -> Service:
    defaults = {
        "PREFECT_SERVER_UI_API_URL": "/api",
        # By default any web page could drive the server from the user's browser.
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": listener.outside,
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        # Its own package may not be writable.
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home() / "prefect" / "ui"),
        # That of the server's own script.
        "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": "__main__",
        # A run that waits its turn would otherwise ask again only every 30 seconds.
        "PREFECT_SERVER_DEPLOYMENTS_CONCURRENCY_SLOT_WAIT_SECONDS": "5",
    }
    (home() / "prefect" / "ui").mkdir(exist_ok=True)
    arguments = [str(Path(__file__).with_name("dashboard_server.py")), listener.host, str(listener.port)]
    return Service("Prefect server", arguments, _unless_set(defaults), partial(listener.answers, "api/ready"), home())


def _mlflow_service(listener: Listener, store: str) -> Service:
    # These serve language models, at the price of several more processes.
    defaults = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    ours = {"MLFLOW_BACKEND_STORE_URI": store, "MLFLOW_ARTIFACTS_DESTINATION": artifacts_folder().as_uri()}
    # MLflow's Assistant runs shell commands for whoever seems to be on loopback, as all do behind a proxy. It has no
    # switch, but MLflow serves it only under uvicorn.
    if sys.platform == "win32":
        server = ["--host", listener.host, "--waitress-opts", f"--threads=8 --max-request-body-size={2**40}"]
    else:
        options = "--threads 8 --timeout 0 --graceful-timeout 3 --no-control-socket --log-level warning"
        server = ["--host", bracketed(listener.host), "--workers", "1", "--gunicorn-opts", options]
    arguments = ["-m", "mlflow", "server", "--port", str(listener.port), *server]
    if sign_in := mlflow_sign_in():
        arguments += ["--app-name", "basic-auth"]
        # The check of Host stops a site that gives itself our address, to which no browser sends our password.
        defaults["MLFLOW_SERVER_ALLOWED_HOSTS"] = "*"
        # A browser does send it with another site's request to our own name, so origins are still checked.
        ours[ORIGINS] = ",".join(filter(None, [os.environ.get(ORIGINS), *listener.origins()]))
    environment = _unless_set(defaults) | sign_in | ours
    return Service("MLflow server", arguments, environment, partial(listener.answers, "health"), home())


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


def _unless_set(defaults: dict[str, str]) -> dict[str, str]:
    return {name: value for name, value in defaults.items() if name not in os.environ}

"""A running `eacp up`, as the system tests see it."""

import os
import subprocess
import time
from contextlib import contextmanager, suppress

import httpx
import psutil
from filelock import FileLock
from mlflow import MlflowClient

from processes import free_port

UNDER_WAY = ("SCHEDULED", "PENDING", "RUNNING", "CANCELLING")


def wait_for(find, seconds=240):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if found := find():
                return found
        time.sleep(0.3)
    raise TimeoutError(f"waited {seconds} s in vain")


class Served:
    def __init__(self, program, folder):
        self.program, self.folder, self.home = program, folder, folder / "home"
        self.ports = free_port(), free_port()
        self.prefect, self.mlflow = (f"http://127.0.0.1:{port}" for port in self.ports)
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PREFECT_", "MLFLOW_", "EACP_"))}
        self.environment = inherited | {
            "EACP_HOME": str(self.home),
            "PREFECT_PROFILES_PATH": str(folder / "no-profiles.toml"),
            "PYTHONPATH": str(folder),
        }
        self.auth = None

    def start(self, **variables):
        command = [self.program, "up", f"--prefect-port={self.ports[0]}", f"--mlflow-port={self.ports[1]}"]
        self.process = subprocess.Popen(
            command, cwd=self.folder, env=self.environment | variables, stdout=subprocess.PIPE, text=True
        )
        return [self.process.stdout.readline().split()[-1] for _ in range(2)]

    def stop(self):
        self.process.terminate()
        return self.process.wait(120)

    def eacp(self, *arguments, **variables):
        command = [self.program, *map(str, arguments)]
        return subprocess.run(
            command, cwd=self.folder, env=self.environment | variables, capture_output=True, text=True
        )

    def api(self, path, body=None):
        method = "GET" if body is None else "POST"
        reply = httpx.request(method, f"{self.prefect}/api/{path}", json=body, auth=self.auth, timeout=60)
        return reply.raise_for_status().json()

    def deployments(self):
        return [(each["name"], each["id"]) for each in self.api("deployments/filter", {})]

    def submit(self, name, **parameters):
        return self.api(f"deployments/{dict(self.deployments())[name]}/create_flow_run", {"parameters": parameters})[
            "id"
        ]

    def final_state(self, run):
        return wait_for(lambda: (state := self.api(f"flow_runs/{run}")["state"])["type"] not in UNDER_WAY and state)

    def logs(self, run):
        """A run's last lines arrive after its final state, so this waits for them."""

        def read():
            return self.api("logs/filter", {"logs": {"flow_run_id": {"any_": [run]}}})

        if self.api(f"flow_runs/{run}")["state_type"] in ("COMPLETED", "FAILED"):
            with suppress(TimeoutError):
                wait_for(lambda: any("Finished in" in log["message"] and not log["task_run_id"] for log in read()), 60)
        return "\n".join(log["message"] for log in read())

    def tracked(self, name):
        client = MlflowClient(self.mlflow)
        return client.search_runs([client.get_experiment_by_name(name).experiment_id])

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def ask_each(self, question):
        """Passes over the processes that end meanwhile."""
        answers = {}
        for process in self.descendants():
            with suppress(psutil.NoSuchProcess):
                answers[process] = question(process)
        return answers

    def kill(self, part):
        """The process whose command has this in it, and not its tether."""
        commands = self.ask_each(lambda process: " ".join(process.cmdline()))
        next(process for process, command in commands.items() if part in command and "tether" not in command).kill()

    @contextmanager
    def held_run(self, name):
        """A run of evaluate that cannot get past its first pass until this ends."""
        locks = [FileLock(path) for path in (self.home / "cache" / "locks").glob("*.lock")]
        try:
            for lock in locks:
                lock.acquire()
            run = self.submit("evaluate", experiment=self.experiment(name))
            wait_for(lambda: "Waiting for another run" in self.logs(run))
            yield run
        finally:
            for lock in locks:
                lock.release()

    def experiment(self, name):
        data = {"models": ["demo:narrow@net.safetensors"], "calibration": "calibration", "shifts": ["fog/3"]}
        return data | {"name": name, "methods": ["ecp2"], "precision": "fp32", "allow_chance": True}

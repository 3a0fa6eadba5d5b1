"""Examine this installation. Each check has a process of its own, so one that crashes or hangs costs only its rows."""

import importlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from tasks.doctor.findings import Diagnosis, cause_of, masked

# For each subject: its check, and the remedy for a failure that the check does not foresee.
CHECKS = {
    "versions": ("machine.versions", "Install eacp again."),
    "torch": ("machine.devices", "Install torch and torchvision again, with one command, so that they match."),
    "home": ("machine.home_folder", "Check EACP_HOME."),
    "cache": ("machine.cache", "Check EACP_CACHE."),
    "settings": ("machine.settings", "Correct or unset it."),
    "plug-ins": ("machine.plugins", "Correct the plug-in, or take it out of EACP_PLUGINS."),
    "Prefect": ("servers.prefect", "Check the PREFECT_ variables and your Prefect profile."),
    "MLflow": ("servers.mlflow", "Check that it is running, and the MLFLOW_ variables."),
    "eacp up": ("servers.own_servers", "Stop it, and start it again."),
    "Ray": ("servers.ray", "Start it with 'ray start --head', or unset EACP_RAY."),
}
# Enough to import torch from a slow disk. The clients' own limits are minutes long, and some have none.
MOST_SECONDS = 90
PROGRAM = "import sys; from tasks.doctor import serve; serve(sys.argv[1])"


def examine() -> Iterator[Diagnosis]:
    with ThreadPoolExecutor(len(CHECKS)) as threads:
        for findings in threads.map(_check_apart, CHECKS):
            yield from findings


def check(subject: str) -> Iterator[Diagnosis]:
    """In this process."""
    place, remedy = CHECKS[subject]
    module, function = place.split(".")
    try:
        for finding in getattr(importlib.import_module(f"{__name__}.{module}"), function)():
            yield finding._replace(text=masked(finding.text))
    except (Exception, SystemExit) as error:  # whatever is broken, the other checks go on
        yield Diagnosis(subject, cause_of(error, remedy), is_problem=True)


def serve(subject: str) -> None:
    """The check's own process. Libraries and plug-ins may print, so the findings get standard output to themselves."""
    with os.fdopen(os.dup(1), "w") as out:
        os.dup2(2, 1)
        for finding in check(subject):
            print(json.dumps(finding), file=out, flush=True)
    os._exit(0)  # a client may still hold a thread


def _check_apart(subject: str) -> list[Diagnosis]:
    command, failure = [sys.executable, "-P", "-c", PROGRAM, subject], None
    with tempfile.TemporaryFile() as out:
        try:
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, stdout=out, stderr=subprocess.DEVNULL, timeout=MOST_SECONDS
            )
            failure = f"The check crashed, with status {done.returncode}." if done.returncode else None
        except subprocess.TimeoutExpired:
            failure = f"The check did not end within {MOST_SECONDS} seconds."
        out.seek(0)
        findings = [Diagnosis(*json.loads(line)) for line in out if line.startswith(b'["')]
    return findings + [Diagnosis(subject, f"{failure} {CHECKS[subject][1]}", is_problem=True)] * bool(failure)

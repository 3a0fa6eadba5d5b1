"""A run's own Prefect server, which starts before the run's input is known to be good."""

import os
import subprocess
import sys
from unittest.mock import patch

import psutil
import pytest
from commands import environment_for

from tasks.orchestration import PREFECT_SCRIPT, head_start


@pytest.mark.parametrize(("is_used", "is_named", "count"), [(True, False, 1), (False, False, 0), (True, True, 0)])
def test_only_a_used_home_with_no_other_server_gets_a_head_start(home, closed_port, is_used, is_named, count):
    if is_used:
        (home / "prefect").mkdir(parents=True)
        (home / "prefect" / "server.log").touch()
    before = set(psutil.Process().children())
    with patch.dict(os.environ, PREFECT_API_URL=f"http://127.0.0.1:{closed_port}/api" * is_named), head_start():
        started = set(psutil.Process().children()) - before
    assert [server.is_running() for server in started] == [False] * count
    assert home.exists() == is_used


@pytest.mark.slow
def test_a_server_whose_run_is_killed_early_ends_and_opens_no_database(home):
    command = [sys.executable, "-P", PREFECT_SCRIPT, home / "start.lock"]
    environment = environment_for(home) | {"PREFECT_HOME": str(home), "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
    server = subprocess.run(command, env=environment, input="", capture_output=True, text=True, timeout=300)
    assert (server.returncode, "port " in server.stdout, [*home.glob("*.db")]) == (0, False, [])

"""A run's own Prefect server, which starts before the run's input is known to be good."""

import os
import subprocess
import sys
from unittest.mock import patch

import httpx
import psutil
import pytest
from commands import environment_for

from tasks.orchestration import PREFECT_SCRIPT, head_start
from tasks.services.prefect_server import may_have_automations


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
    command = [sys.executable, "-P", PREFECT_SCRIPT, "--embedded", home / "start.lock"]
    environment = environment_for(home) | {"PREFECT_HOME": str(home), "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
    server = subprocess.run(command, env=environment, input="", capture_output=True, text=True, timeout=300)
    assert (server.returncode, "port " in server.stdout, [*home.glob("*.db")]) == (0, False, [])


def test_automations_are_served_unless_the_database_is_known_to_have_none(prefect_address, prefect_home, tmp_path):
    url = f"sqlite+aiosqlite:///{prefect_home / 'prefect' / 'prefect.db'}"
    assert not may_have_automations(url)
    automation = {"name": "alert", "trigger": {"type": "event", "posture": "Reactive"}, "actions": []}
    with httpx.Client(base_url=prefect_address, trust_env=False, timeout=60) as client:
        made = client.post("/automations/", json=automation).json()
        assert may_have_automations(url)
        client.delete(f"/automations/{made['id']}")

    assert not may_have_automations(f"sqlite+aiosqlite:///{tmp_path / 'new.db'}")
    assert not (tmp_path / "new.db").exists()
    (tmp_path / "new.db").write_text("damaged")
    assert may_have_automations(f"sqlite+aiosqlite:///{tmp_path / 'new.db'}")
    assert may_have_automations("postgresql+asyncpg:///prefect")

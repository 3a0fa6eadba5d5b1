import json
import os
import subprocess
import sys

SHOW_SETTINGS = """
import json, tasks.environment
tasks.environment.configure()
from prefect.settings import get_current_settings
import os
settings = get_current_settings()
reporting = [settings.server.analytics_enabled, os.environ["MLFLOW_DISABLE_TELEMETRY"]]
print(json.dumps([str(settings.home), settings.api.url, *reporting]))
"""


def settings_of_a_user(folder):
    # DO_NOT_TRACK keeps the test itself from reporting anything where it turns reporting on.
    environment = {name: os.environ[name] for name in ("PATH", "EACP_HOME")} | {
        "HOME": str(folder),
        "DO_NOT_TRACK": "1",
    }
    return json.loads(subprocess.check_output([sys.executable, "-c", SHOW_SETTINGS], env=environment, cwd=folder))


def test_by_default_prefect_lives_under_our_home_and_nothing_is_reported(tmp_path, home):
    assert settings_of_a_user(tmp_path) == [str(home / "prefect"), None, False, "true"]


def test_the_users_active_profile_wins(tmp_path):
    (tmp_path / ".prefect").mkdir()
    (tmp_path / ".prefect" / "profiles.toml").write_text(
        'active = "team"\n[profiles.team]\nPREFECT_API_URL = "http://127.0.0.1:9/api"\n'
        'PREFECT_SERVER_ANALYTICS_ENABLED = "true"\n'
    )
    assert settings_of_a_user(tmp_path)[1:3] == ["http://127.0.0.1:9/api", True]

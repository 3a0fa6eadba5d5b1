import base64
import json
import shutil
import zlib

import pytest

from eacp.experiment.results import Cell, Result
from tasks.tracking.store import connect
from tasks.tracking.view import TAG, fit_view


@pytest.fixture
def client(home, used_home):
    home.mkdir()
    shutil.copy(used_home / "mlflow.db", home)
    return connect()


def state_after(client, experiment, shift, severity=0):
    fit_view(client, experiment, [Result(Cell("net", shift, "auto", 0.1), severity=severity)])
    packed = json.loads(client.get_experiment(experiment).tags[TAG])["state"]
    return json.loads(zlib.decompress(base64.b64decode(packed.removeprefix("deflate;"))))


def test_the_view_grows_with_the_results_and_never_shrinks(client):
    shifts = [("a", 0), ("a long name/fog/3", 3), ("b", 0)]
    first, second, third = (state_after(client, "0", *each) for each in shifts)
    assert first["columnWidths"]["params.`shift`"] < second["columnWidths"]["params.`shift`"]
    assert ["severity" in json.dumps(each["compareRunCharts"]) for each in (first, second)] == [False, True]
    assert third == second


def test_a_view_that_the_ui_saved_stays(client):
    own = {"searchFilter": "mine", "runsPinned": []}
    packed = "deflate;" + base64.b64encode(zlib.compress(json.dumps(own).encode())).decode()
    client.set_experiment_tag("0", TAG, json.dumps({"name": "Results", "state": packed}))
    assert state_after(client, "0", "night") == own

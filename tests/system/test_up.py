"""One `eacp up`, from an installed wheel, in a folder that has a tasks.py of its own. The last test restarts it."""

import json
import queue
import re
import shutil
import socket
import sqlite3
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import psutil
import pytest
from playwright.sync_api import expect

from processes import free_port
from served import Served, wait_for

pytestmark = pytest.mark.system

FLOWS = ["demo", "download", "evaluate", "experiment-file", "monitor", "preset", "stream"]
PATIENCE_MS = 90_000
expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def up(installed, first_run, tmp_path_factory):
    served = Served(installed, shutil.copytree(first_run[0], tmp_path_factory.mktemp("up") / "work"))
    try:
        assert served.start() == [served.prefect, served.mlflow]
        yield served
    finally:
        served.stop()


@pytest.fixture
def tab(browser):
    tab = browser.new_page(viewport={"width": 1600, "height": 1000})
    tab.set_default_timeout(PATIENCE_MS)
    return tab


def test_it_holds_earlier_runs_and_schedules_nothing(up):
    assert sorted(name for name, _ in up.deployments()) == FLOWS
    assert [run["state_type"] for run in up.api("flow_runs/filter", {})] == ["COMPLETED"]
    assert len(up.tracked("eacp")) == 11
    sockets = up.ask_each(psutil.Process.net_connections).values()
    assert {each.laddr.ip for held in sockets for each in held if each.status == "LISTEN"} == {"127.0.0.1"}


def test_a_second_start_points_to_the_first(up):
    second = up.eacp("up")
    assert (second.returncode, up.prefect in second.stdout, "running already" in second.stdout) == (0, True, True)


def test_a_busy_port_is_named(up, tmp_path):
    ports = (f"--prefect-port={free_port()}", f"--mlflow-port={up.ports[1]}")
    other = up.eacp("up", *ports, EACP_HOME=str(tmp_path))
    assert other.returncode == 2
    assert other.stderr == f"error: Port {up.ports[1]} is in use. Stop what uses it, or choose another --mlflow-port.\n"


def test_a_run_submitted_while_another_writes_is_made_once(up):
    submit = f"deployments/{dict(up.deployments())['demo']}/create_flow_run"
    with closing(sqlite3.connect(up.home / "prefect" / "prefect.db", timeout=60, check_same_thread=False)) as other:
        other.execute("begin immediate")
        (release := threading.Timer(2, other.rollback)).start()
        try:
            run = up.api(submit, {"name": "patient", "state": {"type": "CANCELLED"}})  # so that no runner takes it
        finally:
            release.join()
    named = up.api("flow_runs/filter", {"flow_runs": {"name": {"any_": ["patient"]}}})
    assert [each["id"] for each in named] == [run["id"]]


def test_from_the_form_to_a_comparison_and_back(up, tab):
    tab.goto(f"{up.prefect}/v2/deployments/deployment/{dict(up.deployments())['evaluate']}/run")
    for place, text in enumerate(["demo:narrow@net.safetensors", "fog/3"]):
        tab.get_by_role("button", name="Add item").nth(place).click()
        tab.get_by_role("tabpanel", name="Form").get_by_role("textbox").nth(2 * place).fill(text)
    tab.get_by_role("textbox", name="Calibration data").fill("calibration")
    tab.get_by_role("textbox", name="Name (Optional)").fill("from the form")
    tab.get_by_role("switch", name="Allow chance").click()
    for menu, choice in (("Methods", "splitcp"), ("Methods", "ecp2"), ("Precision", "fp32")):
        tab.get_by_role("button", name=f"Select {menu}", exact=True).click()
        tab.get_by_role("option", name=choice, exact=True).click()
        tab.keyboard.press("Escape")
        expect(tab.get_by_role("option")).to_have_count(0)
    tab.get_by_role("button", name="Submit").click()
    run = tab.get_by_role("link", name="View run").get_attribute("href").rpartition("/")[2]
    assert up.final_state(run)["type"] == "COMPLETED", up.logs(run)

    rows = {row["method"]: row for row in json.loads((up.folder / "rows.json").read_text()) if row["shift"] == "fog/3"}
    tab.goto(f"{up.prefect}/v2/runs/flow-run/{run}?tab=Artifacts")
    expect(tab.get_by_text("100%:")).to_be_visible()
    tab.get_by_role("heading", name="results").click()
    expect(tab.get_by_role("cell", name=f"{rows['ecp2']['mean_size']:.2f}").first).to_be_visible()
    tab.go_back()
    tab.goto(tab.get_by_role("link", name="All results, in MLflow", exact=True).get_attribute("href"))

    for method in ("splitcp", "ecp2"):
        tab.get_by_role("row").filter(has_text=f"{method} | fog/3").get_by_role("checkbox").check()
    tab.get_by_role("button", name="Compare", exact=True).click()
    expect(tab.get_by_text("Comparing 2 Runs").first).to_be_visible()
    for method in ("splitcp", "ecp2"):
        expect(tab.get_by_text(f"{rows[method]['mean_size']:.4g}", exact=True).first).to_be_attached()

    tab.go_back()
    tab.get_by_role("link", name=re.compile(r"^ecp2 \|")).click()
    expect(tab.get_by_text(re.compile(r"fog/3 \(\w{8}\)"))).to_be_visible()
    expect(tab.get_by_role("link", name="The flow run, in Prefect")).to_have_attribute(
        "href", f"{up.prefect}/runs/flow-run/{run}"
    )


def test_a_schedule_fires_runs_no_network_and_fails_under_its_floor(up):
    (up.folder / "nightly.yaml").write_text(json.dumps(up.experiment("nightly") | {"min_coverage": 1, "alphas": 0.5}))
    added = up.eacp("schedule", "nightly.yaml", "--cron", "* * * * *", "--timezone", "europe/berlin")
    assert "in Europe/Berlin" in added.stdout, added.stderr

    # While the minute passes: a mistake fails before any task, and is not quoted if it may hold a secret.
    refused = up.submit("evaluate", experiment=up.experiment("x") | {"shifts": ["https://me:hunter2@example.test/x"]})
    assert "That is a web address" in up.final_state(refused)["message"]

    ours = {"deployments": {"name": {"any_": ["nightly"]}}, "flow_runs": {"state": {"type": {"any_": ["FAILED"]}}}}
    run = wait_for(lambda: up.api("flow_runs/filter", ours))[0]
    assert "Nothing is scheduled" in up.eacp("schedule", "--remove", "nightly").stdout
    assert run["auto_scheduled"]
    assert "Coverage is below the floor of 1: ecp2" in run["state"]["message"]
    assert up.logs(run["id"]).count(": cached") == 2
    assert "hunter2" not in up.logs(refused) + (up.home / "logs" / "runner.log").read_text()


def test_runs_do_not_pile_up_and_one_can_be_cancelled(up, tab):
    with up.held_run("cancelled") as run:
        assert up.final_state(up.submit("evaluate", experiment=up.experiment("second")))["type"] == "CANCELLED"
        tab.goto(f"{up.prefect}/v2/runs/flow-run/{run}")
        tab.get_by_role("button", name="Open menu").first.click()
        tab.get_by_role("menuitem", name="Cancel").click()
        tab.get_by_role("button", name="Cancel Flow Run").click()
        assert up.final_state(run)["type"] == "CANCELLED"
        wait_for(lambda: [each.info.status for each in up.tracked("cancelled")] == ["KILLED"], 60)
    assert up.eacp("cache", "verify").returncode == 0


def test_a_killed_runner_is_replaced_and_its_run_ended(up):
    with up.held_run("orphaned") as run:
        up.kill("runner.py")
        assert up.final_state(run)["type"] == "CRASHED"
        wait_for(lambda: [each.info.status for each in up.tracked("orphaned")] == ["KILLED"], 60)


def test_a_run_outlives_a_restart_of_the_prefect_server(up):
    with up.held_run("restarted") as run:
        up.kill("prefect_server.py")
    assert up.final_state(run)["type"] == "COMPLETED"
    assert [each.info.status for each in up.tracked("restarted")] == ["FINISHED"] * 2


def test_the_monitors_alert_reaches_a_webhook(up, fair_photos, make_photos, fade):
    received = queue.Queue()

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            received.put(self.rfile.read(int(self.headers["Content-Length"])).decode())
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        kind = up.api("block_types/slug/webhook")["id"]
        schema = up.api("block_schemas/filter", {"block_schemas": {"block_type_id": {"any_": [kind]}}})[0]["id"]
        data = {"url": f"http://127.0.0.1:{server.server_port}", "allow_private_urls": True}
        block = up.api(
            "block_documents/", {"name": "hook", "block_type_id": kind, "block_schema_id": schema, "data": data}
        )
        trigger = {"type": "event", "expect": ["eacp.coverage.low"], "posture": "Reactive"}
        action = {
            "type": "call-webhook",
            "block_document_id": block["id"],
            "payload": "{{ event.payload.images }} images",
        }
        up.api("automations/", {"name": "alert", "trigger": trigger, "actions": [action]})

        fade(make_photos(up.folder / "inbox", 128, seed=6, labelled=False))
        settings = {"folder": "inbox", "model": "demo:narrow@net.safetensors", "calibration": str(fair_photos[0])}
        assert up.final_state(run := up.submit("monitor", settings=settings))["type"] == "COMPLETED", up.logs(run)
        assert "128 images" in received.get(timeout=90)


def test_the_monitors_deployment_watches_tables_without_a_model(up):
    (up.folder / "outputs").mkdir()
    (up.folder / "sure.csv").write_text("p_0,p_1,label\n" + "0.9,0.1,0\n0.1,0.9,1\n" * 50)
    (up.folder / "outputs" / "log.csv").write_text("p_0,p_1\n" + "0.6,0.4\n" * 70)
    run = up.submit("monitor", settings={"folder": "outputs", "calibration": "sure.csv"})
    assert up.final_state(run)["type"] == "COMPLETED", up.logs(run)
    events = up.api("events/filter", {"filter": {"event": {"name": ["eacp.coverage.low"]}}})["events"]
    assert [event["payload"]["rows"] for event in events if event["payload"]["model"] is None] == [70]


def test_it_stops_whole_and_starts_again_with_passwords_and_no_duplicates(up):
    before, started = up.deployments(), up.descendants()
    assert up.stop() == 0
    assert psutil.wait_procs(started, timeout=5)[1] == []
    for port in up.ports:
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", port))

    up.auth = ("admin", "long-enough-password")
    up.start(
        PREFECT_SERVER_API_AUTH_STRING=":".join(up.auth),
        MLFLOW_FLASK_SERVER_SECRET_KEY="key",
        MLFLOW_AUTH_ADMIN_PASSWORD=up.auth[1],
    )
    assert sorted(up.deployments()) == sorted(before)
    for page in (f"{up.prefect}/api/admin/version", f"{up.mlflow}/api/2.0/mlflow/experiments/get?experiment_id=1"):
        assert [httpx.get(page, auth=auth, timeout=60).status_code for auth in (None, up.auth)] == [401, 200]

    run = up.eacp("run", "experiment.yaml", "--method=naive", PREFECT_API_AUTH_STRING=":".join(up.auth))
    assert (run.returncode, up.mlflow in run.stdout) == (0, True), run.stderr
    latest = up.api("flow_runs/filter", {"sort": "EXPECTED_START_TIME_DESC", "limit": 1})[0]
    assert latest["parameters"]["experiment"]["methods"] == ["naive"]

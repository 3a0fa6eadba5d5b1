"""One `eacp up`, from an installed wheel, beside a user's own tasks.py and flows.py. The last test restarts it."""

import json
import queue
import re
import shutil
import socket
import sqlite3
import threading
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer, SimpleHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pandas as pd
import psutil
import pytest
from playwright.sync_api import expect

import stand_ins
from processes import free_port
from served import Served, wait_for

pytestmark = pytest.mark.system

FLOWS = "audit certify demo download evaluate experiment-file monitor predict preset stream"
PATIENCE_MS = 90_000
expect.set_options(timeout=PATIENCE_MS)


# Loaded as a plug-in. Without its real addresses, only the mirror can be asked for the data set.
STAND_IN = """
import dataclasses
from eacp.data.catalogue import CATALOGUE

archives = CATALOGUE["imagenet-r"].archives
for part, archive in archives.items():
    archives[part] = dataclasses.replace(archive, urls=(), md5=None, sha256=None, size=None, unpacked_size=None)
"""


@pytest.fixture(scope="module")
def mirror(tmp_path_factory):
    folder, asked = tmp_path_factory.mktemp("mirror"), []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield folder, asked, f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def up(installed, first_run, mirror, tmp_path_factory):
    served = Served(installed, shutil.copytree(first_run[0], tmp_path_factory.mktemp("up") / "work"))
    (served.folder / "stand_in.py").write_text(STAND_IN)
    for file in ("tasks.py", "flows.py"):
        (served.folder / file).write_text("raise SystemExit('the wrong module was imported')")
    served.environment |= {"EACP_MIRROR": mirror[2], "EACP_PLUGINS": str(served.folder / "stand_in.py")}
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


def submit_form(up, tab, ending="COMPLETED"):
    tab.get_by_role("button", name="Submit").click()
    run = tab.get_by_role("link", name="View run").get_attribute("href").rpartition("/")[2]
    assert up.final_state(run)["type"] == ending, up.logs(run)
    return run


def follow(up, tab, run, link):
    tab.goto(f"{up.prefect}/v2/runs/flow-run/{run}?tab=Artifacts")
    tab.get_by_role("link", name=link, exact=True).click()  # which its card takes, and opens the artifact
    expect(tab).to_have_url(re.compile("/artifacts/"))
    tab.get_by_role("link", name=link, exact=True).first.click()


def test_it_holds_earlier_runs_and_schedules_nothing(up):
    assert sorted(name for name, _ in up.deployments()) == FLOWS.split()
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
    tab.get_by_role("textbox").first.fill("my own name")
    tab.get_by_role("textbox", name="Calibration data").fill("calibration")
    tab.get_by_role("textbox", name="Name (Optional)").fill("from the form")
    tab.get_by_role("switch", name="Allow chance").click()
    for menu, choice in (("Methods", "splitcp"), ("Methods", "ecp2"), ("Precision", "fp32")):
        tab.get_by_role("button", name=f"Select {menu}", exact=True).click()
        tab.get_by_role("option", name=choice, exact=True).click()
        tab.keyboard.press("Escape")
        expect(tab.get_by_role("option")).to_have_count(0)
    run = submit_form(up, tab)
    assert up.api(f"flow_runs/{run}")["name"] == "my own name"

    rows = {row["method"]: row for row in json.loads((up.folder / "rows.json").read_text()) if row["shift"] == "fog/3"}
    tab.goto(f"{up.prefect}/v2/runs/flow-run/{run}?tab=Artifacts")
    expect(tab.get_by_text("100%:")).to_be_visible()
    tab.get_by_role("heading", name="results").click()
    expect(tab.get_by_role("cell", name=f"{rows['ecp2']['mean_size']:.2f}").first).to_be_visible()
    follow(up, tab, run, "All results, in MLflow")
    expect(tab).to_have_url(re.compile(re.escape(up.mlflow)))

    for method in ("splitcp", "ecp2"):
        tab.get_by_role("row").filter(has_text=f"{method} | fog/3").get_by_role("checkbox").check()
    tab.get_by_role("button", name="Compare", exact=True).click()
    expect(tab.get_by_text("Comparing 2 Runs").first).to_be_visible()
    for method in ("splitcp", "ecp2"):
        expect(tab.get_by_text(f"{rows[method]['mean_size']:.4g}", exact=True).first).to_be_attached()

    tab.go_back()
    tab.get_by_role("link", name=re.compile(r"^ecp2 \|")).click()
    expect(tab.get_by_text(re.compile(r"fog/3 \(\w{8}\)"))).to_be_visible()
    back = tab.get_by_role("link", name="The flow run, in Prefect").get_attribute("href")
    tab.goto(back)
    expect(tab).to_have_url(re.compile(re.escape(f"{up.prefect}/v2/runs/flow-run/{run}")))
    tab.get_by_text("Switch to V1 UI").click()
    tab.get_by_role("dialog").get_by_role("button", name=re.compile("Skip|Switch")).first.click()
    expect(tab).not_to_have_url(re.compile("/v2/"))
    tab.goto(back)
    assert "/v2/" not in tab.url


def test_the_results_view_cuts_no_column_and_charts_the_target(up, tab):
    runs = up.tracked("eacp")
    shifts = {each.data.params["shift"]: each.data.params.get("severity") for each in runs if each.data.metrics}
    assert shifts == {"fog/3": "3", "unlabelled": None}
    view = f"{up.mlflow}/#/experiments/1/runs?workflowType=machine_learning&viewStateShareKey=eacp-results"
    tab.set_viewport_size({"width": 2600, "height": 1000})
    tab.goto(view)
    expect(tab.get_by_role("gridcell", name="demo:narrow@net.safetensors", exact=True).first).to_be_visible()
    assert {"coverage", "target", "estimated_coverage"} <= {*tab.get_by_role("columnheader").all_inner_texts()}
    ours = "[col-id^=metrics], [col-id^=params], [col-id*='Run Name']"
    cut_short = """all => all.flatMap(cell => [cell, ...cell.querySelectorAll("*")])
        .filter(each => getComputedStyle(each).textOverflow == "ellipsis" && each.scrollWidth > each.clientWidth)
        .map(each => each.innerText)"""
    assert tab.eval_on_selector_all(ours, cut_short) == []
    tab.add_style_tag(content="[col-id^=metrics] { width: 40px !important }")
    assert tab.eval_on_selector_all(ours, cut_short)  # so a cut would have been seen

    tab.goto(f"{view}&compareRunsMode=CHART")
    expect(tab.get_by_text("the target is at 0")).to_be_visible()
    expect(tab.locator(".js-plotly-plot")).to_have_count(3)
    drawn = wait_for(lambda: tab.locator(".js-plotly-plot").first.evaluate("plot => plot.data[0].y"), 10)
    measured = [each.data.metrics["coverage"] for each in runs if "coverage" in each.data.metrics]
    assert sorted(drawn) == pytest.approx(sorted(coverage - 0.9 for coverage in measured))


def test_inside_mlflow_the_reports_links_scroll_and_a_phone_gets_the_page(up, tab):
    (parent,) = (each.info.run_id for each in up.tracked("eacp") if not each.data.metrics)
    page = f"{up.mlflow}/#/experiments/1/runs/{parent}"
    tab.goto(f"{page}/artifacts/report.html?workflowType=machine_learning")
    report = tab.frame_locator("iframe")
    heading = report.get_by_role("heading", name="Accept or review")
    expect(heading).to_be_attached()
    expect(heading).not_to_be_in_viewport()
    report.get_by_role("link", name="Accept or review").click()
    expect(heading).to_be_in_viewport()

    tab.get_by_role("button", name="Close", exact=True).click()  # MLflow's Assistant, which opens on a first visit
    tab.set_viewport_size({"width": 390, "height": 844})
    tab.goto(f"{page}?workflowType=machine_learning")
    (link := tab.get_by_role("link", name="The full report")).hover()  # which scrolls down to it
    expect(link).to_be_in_viewport(ratio=1)
    with tab.expect_download() as download:
        link.click()
    assert "What to do next" in download.value.path().read_text(encoding="utf-8")


def test_every_mistake_of_a_form_is_in_the_logs_under_its_field(up, tab):
    wrong = {"alphas": [90], "methods": ["ecp2", "zzz"], "shifts": ["fog/3", "fgo"]}
    run = up.submit("evaluate", experiment=up.experiment("wrong") | wrong)
    assert up.final_state(run)["type"] == "FAILED"
    assert not re.search("--|Traceback", up.logs(run))
    tab.goto(f"{up.prefect}/v2/runs/flow-run/{run}?tab=Logs")
    for mistake in ("α: alpha is 90", "Methods: Unknown method 'zzz'", "Shifts: There is no"):
        expect(tab.get_by_role("tabpanel").get_by_text(mistake).first).to_be_visible()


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
    assert (run["auto_scheduled"], run["name"].endswith("nightly.yaml")) == (True, True)
    assert "Coverage is below the floor of 1: ecp2" in run["state"]["message"]
    assert up.logs(run["id"]).count(": cached") == 2
    assert "hunter2" not in up.logs(refused) + (up.home / "logs" / "runner.log").read_text()


def test_a_run_by_hand_waits_a_scheduled_one_is_skipped_and_one_can_be_cancelled(up, tab):
    with up.held_run("cancelled") as run:
        by_hand = up.submit("evaluate", experiment=up.experiment("second"))
        deployment = f"deployments/{dict(up.deployments())['evaluate']}"
        soon = (datetime.now(UTC) + timedelta(seconds=10)).strftime("%Y%m%dT%H%M%S")
        up.api(f"{deployment}/schedules", [{"schedule": {"rrule": f"DTSTART:{soon}\nRRULE:FREQ=DAILY;COUNT=1"}}])
        up.api(f"{deployment}/schedule", {})  # now, and not at the scheduler's next turn
        skipped = {
            "flow_runs": {"state": {"type": {"any_": ["CANCELLED"]}}},
            "deployments": {"name": {"any_": ["evaluate"]}},
        }
        (scheduled,) = wait_for(lambda: up.api("flow_runs/filter", skipped), 90)
        assert (scheduled["auto_scheduled"], "Skipped" in scheduled["state"]["message"]) == (True, True)
        assert up.api(f"flow_runs/{by_hand}")["state"]["name"] == "AwaitingConcurrencySlot"
        tab.goto(f"{up.prefect}/v2/runs/flow-run/{run}")
        tab.get_by_role("button", name="Open menu").first.click()
        tab.get_by_role("menuitem", name="Cancel").click()
        tab.get_by_role("button", name="Cancel Flow Run").click()
        assert up.final_state(run)["type"] == "CANCELLED"
        wait_for(lambda: [each.info.status for each in up.tracked("cancelled")] == ["KILLED"], 60)
    assert up.final_state(by_hand)["type"] == "COMPLETED"
    assert up.eacp("cache", "verify").returncode == 0


def test_a_killed_runner_is_replaced_and_its_run_ended(up):
    with up.held_run("orphaned") as run:
        up.kill("runner.py")
        assert up.final_state(run)["type"] == "CRASHED"
        wait_for(lambda: [each.info.status for each in up.tracked("orphaned")] == ["KILLED"], 60)


def test_a_run_outlives_a_restart_of_the_prefect_server(up):
    with up.held_run("restarted") as run:
        up.kill("dashboard_server.py")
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


def test_from_an_alert_on_tables_to_certified_sets_by_links_alone(up, tab):
    (up.folder / "outputs").mkdir()
    (up.folder / "sure.csv").write_text("p_0,p_1,label\n" + "0.9,0.1,0\n0.1,0.9,1\n" * 50)
    (up.folder / "outputs" / "log.csv").write_text("p_0,p_1\n" + "0.6,0.4\n" * 70)
    run = up.submit("monitor", settings={"folder": "outputs", "calibration": "sure.csv", "method": "splitcp"})
    assert up.final_state(run)["type"] == "COMPLETED", up.logs(run)
    alerts = partial(up.api, "events/filter", {"filter": {"event": {"name": ["eacp.coverage.low"]}}})
    assert wait_for(lambda: [each["payload"]["rows"] for each in alerts()["events"] if "rows" in each["payload"]]) == [
        70
    ]

    for link in ("Next: make the sets to audit", "Next: audit these sets"):
        follow(up, tab, run, link)
        run = submit_form(up, tab)
    (sheet,) = up.folder.glob("outputs-*-to-label.csv")
    pd.read_csv(sheet).assign(label=1).to_csv(sheet, index=False)
    follow(up, tab, run, "Next, once the sheet is labelled: get the verdict")
    run = submit_form(up, tab, "FAILED")
    assert "The sets fail. Measured on 50 labels, coverage is 0.00" in up.logs(run)
    follow(up, tab, run, "Certify the sets with these labels")
    assert "Guarantee: Coverage on the other rows is at least 0.9" in up.logs(submit_form(up, tab))
    (certified,) = up.folder.glob("certified-outputs-*-sets.csv")
    assert [1 in json.loads(each) for each in pd.read_csv(certified)["indices"]] == [True] * 70


def test_the_download_deployment_fetches_from_a_mirror(up, mirror, tab):
    folder, asked, _ = mirror
    photos = stand_ins.validation_photos(folder / "originals", [1, 2])
    stand_ins.wordnet_folders(folder / "source" / "imagenet-r", photos)
    shutil.make_archive(folder / "imagenet-r", "tar", folder / "source")
    tab.goto(f"{up.prefect}/v2/deployments/deployment/{dict(up.deployments())['download']}/run")
    tab.get_by_role("button", name="Add item").click()
    tab.get_by_role("tabpanel", name="Form").get_by_role("textbox").fill("imagenet-r")
    submit_form(up, tab)
    assert (asked, len(list(up.home.glob("data/imagenet-r/**/*.JPEG")))) == (["/imagenet-r.tar"], 2)


def test_it_stops_whole_and_starts_again_with_passwords_and_no_duplicates(up):
    before, started = up.deployments(), up.descendants()
    stored = f"{up.prefect}/api/deployments/{dict(before)['evaluate']}"
    httpx.patch(stored, json={"entrypoint": "flows.evaluate.evaluate"}, timeout=60).raise_for_status()  # as released
    assert up.stop() == 0
    assert psutil.wait_procs(started, timeout=5)[1] == []
    for port in up.ports:
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", port))

    up.auth = ("admin", "long-enough-password")
    up.start(
        PREFECT_SERVER_API_AUTH_STRING=":".join(up.auth),
        MLFLOW_AUTH_ADMIN_PASSWORD=up.auth[1],
    )
    assert sorted(up.deployments()) == sorted(before)
    assert httpx.get(stored, auth=up.auth, timeout=60).json()["entrypoint"] == "eacp.flows.evaluate.evaluate"
    for page in (f"{up.prefect}/api/admin/version", f"{up.mlflow}/api/2.0/mlflow/experiments/get?experiment_id=1"):
        assert [httpx.get(page, auth=auth, timeout=60).status_code for auth in (None, up.auth)] == [401, 200]

    run = up.eacp("run", "experiment.yaml", "--method=naive", PREFECT_API_AUTH_STRING=":".join(up.auth))
    assert (run.returncode, up.mlflow in run.stdout) == (0, True), run.stderr
    latest = up.api("flow_runs/filter", {"sort": "EXPECTED_START_TIME_DESC", "limit": 1})[0]
    assert latest["parameters"]["experiment"]["methods"] == ["naive"]

"""The wheel's `eacp up` on PostgreSQL. One experiment runs in a work pool, then on two Ray nodes with an S3 cache."""

import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import psycopg
import pytest
from safetensors.torch import save_file

from object_store import object_store
from processes import free_port, running
from served import Served, wait_for

pytestmark = pytest.mark.system

PASSWORD = "secret-of-the-database"
DEPLOYMENTS = Path(__file__).parents[2] / "deployments"
TWO_NODES = """
import os, signal
from ray.cluster_utils import Cluster

cluster = Cluster(enable_token_auth=True)
for name in ("first", "second"):
    os.environ["EACP_HOME"] = os.path.abspath(name)  # a home each, as on separate machines
    cluster.add_node(num_cpus=1, object_store_memory=10**8, include_dashboard=False)
print("ready at", cluster.address, flush=True)
signal.pause()
"""


@pytest.fixture(scope="module")
def database():
    """The address of a PostgreSQL server, with no scheme."""
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), *filter(None, [shutil.which("initdb")])]
    if not found:
        pytest.skip("needs PostgreSQL's initdb")
    programs, port = Path(found[0]).parent, free_port()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o777)
        (folder / "password").write_text(PASSWORD)
        options = {"user": "nobody" if os.geteuid() == 0 else None, "cwd": folder}  # it refuses to run as root
        create = [programs / "initdb", "data", "--username=eacp", "--pwfile=password", "--auth=scram-sha-256"]
        subprocess.run([*create, "--no-sync", "--encoding=UTF8"], check=True, capture_output=True, **options)
        serve = [programs / "postgres", "-D", "data", "-F", "-h", "127.0.0.1", "-p", str(port), "-k", ""]
        with subprocess.Popen(serve, stderr=subprocess.DEVNULL, **options) as server:
            try:
                wait_for(lambda: not subprocess.call([programs / "pg_isready", "-qh127.0.0.1", f"-p{port}"]))
                address = f"eacp:{PASSWORD}@127.0.0.1:{port}"
                with psycopg.connect(f"postgresql://{address}/postgres", autocommit=True) as connection:
                    for each in ("prefect", "mlflow"):
                        connection.execute(f"create database {each}")
                yield address
            finally:
                server.send_signal(signal.SIGQUIT)


@pytest.fixture(scope="module")
def up(installed, database, tmp_path_factory, make_photos, make_network):
    served = Served(installed, folder := tmp_path_factory.mktemp("team"))
    for file in ("tasks.py", "flows.py"):
        (folder / file).write_text("raise SystemExit('the wrong module was imported')")
    save_file(make_network().state_dict(), folder / "net.safetensors")
    make_photos(folder / "calibration", 99, seed=1)
    make_photos(folder / "fog" / "3", 600, seed=2)  # three shards
    changes = {"methods": ["splitcp", "ecp2", "tent+ecp2", "eacp2"], "adaptation": {"learning_rate": 0.01}}
    (folder / "experiment.yaml").write_text(json.dumps(served.experiment("pool") | changes))
    served.environment |= {
        "OMP_NUM_THREADS": "1",  # as on the Ray nodes: another count rounds differently, and adapting amplifies that
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"postgresql+asyncpg://{database}/prefect",
        "MLFLOW_TRACKING_URI": f"postgresql+psycopg://{database}/mlflow",
    }
    try:
        assert served.start() == [served.prefect, served.mlflow]
        yield served
    finally:
        served.stop()


@pytest.fixture(scope="module")
def pool_run(up):
    """By the commands in the docs."""
    variables = {"PREFECT_API_URL": f"{up.prefect}/api", "PREFECT_HOME": str(up.folder / "client"), "DO_NOT_TRACK": "1"}
    options = {"env": up.environment | variables, "cwd": up.folder}
    file = shutil.copy(DEPLOYMENTS / "prefect.yaml", up.folder)
    prefect = [up.program.with_name("python"), "-m", "prefect"]
    worker = [*prefect, "worker", "start", "--pool", "eacp", "--type", "process"]
    with running(worker, up.folder / "worker.log", **options) as wait_until:
        wait_until(lambda: up.api("work_pools/filter", {}))
        deploy = [*prefect, "--no-prompt", "deploy", "--all", "--prefect-file", file]
        deployed = subprocess.run(deploy, capture_output=True, text=True, **options)
        assert deployed.returncode == 0, deployed.stdout + deployed.stderr
        run = up.submit("nightly-pool", file=str(up.folder / "experiment.yaml"))
        up.final_state(run)
    return run


@pytest.fixture
def ray_nodes(up, tmp_path):
    """The S3 server, and the environment for a run."""
    # Without this file, Ray asks the clouds' metadata addresses where it is running.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    with object_store() as store, tempfile.TemporaryDirectory() as scratch:
        on_loopback = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_TMPDIR": scratch}
        variables = store.environment | on_loopback | {"HOME": str(tmp_path), "RAY_AUTH_TOKEN": "secret-of-the-cluster"}
        command, log = [up.program.with_name("python"), "-c", TWO_NODES], tmp_path / "ray.log"
        with running(command, log, env=up.environment | variables, cwd=tmp_path) as wait_until:
            address = wait_until(lambda: re.search(r"ready at (\S+)\n", log.read_text()))[1]
            yield store, variables | {"EACP_RAY": address, "EACP_CACHE": f"s3://{store.new_bucket()}/cache"}


def figures(up, name):
    return {run.data.params["method"]: run.data.metrics for run in up.tracked(name) if run.data.metrics}


def test_a_process_worker_runs_the_pools_deployments(up, pool_run, database):
    assert up.final_state(pool_run)["type"] == "COMPLETED", up.logs(pool_run)
    assert len(figures(up, "pool")) == 4
    pooled = [each for each in up.api("deployments/filter", {}) if each["work_pool_name"]]
    assert len(pooled) == 11
    assert not any(schedule["active"] for each in pooled for schedule in each["schedules"])
    for name, table, count in (("prefect", "flow_run", 1), ("mlflow", "runs", 5)):
        with psycopg.connect(f"postgresql://{database}/{name}") as connection:
            assert connection.execute(f"select count(*) from {table}").fetchone() == (count,)


def test_the_doctor_finds_both_servers_and_their_databases(up):
    run = up.eacp("doctor")
    assert (run.returncode, run.stdout.count("answers"), PASSWORD in run.stdout) == (0, 4, False), run.stdout


def test_ray_and_s3_give_the_same_figures_though_a_worker_is_killed(up, pool_run, ray_nodes):
    store, variables = ray_nodes
    killed = []

    def kill_the_first_adapter_in_its_second_shard(method, path):
        if killed or method == "GET" or "_state-00001" not in path:
            return False
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                if process.cmdline()[0].startswith("ray::adapt"):
                    killed.append(path.rpartition("/")[0])
                    process.kill()
        return True

    store.refuses = kill_the_first_adapter_in_its_second_shard
    run = up.eacp("run", "experiment.yaml", "--name=cluster", **variables)
    assert run.returncode == 0, run.stderr
    assert "Running on Ray: 2 passes at a time" in run.stderr
    local = figures(up, "pool")
    assert figures(up, "cluster") == {method: pytest.approx(metrics, rel=1e-5) for method, metrics in local.items()}

    written = [path for method, path in store.requests if method == "PUT" and path.startswith(killed[0])]
    assert written.count(f"{killed[0]}/part-00000.parquet") == 1, "the pass did not resume"
    assert written[-1].endswith("_manifest.json")

    told = [run.stdout, run.stderr, *map(str, up.tracked("cluster")), json.dumps(up.api("logs/filter", {}))]
    told += [file.read_text(errors="replace") for file in up.home.glob("[lm]*/**/*") if file.is_file()]
    assert not any("secret-of-the" in text for text in told)

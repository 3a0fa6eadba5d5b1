import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from mlflow import MlflowClient
from scipy.stats import binomtest


@pytest.mark.usefixtures("corruptible_network")
def test_a_stream_logs_step_metrics_and_its_report_can_be_had_again(
    workplace, quick_eacp, mlflow_runs, home, prefect_home, shared_prefect
):
    run = quick_eacp(
        *("run", "experiment.yaml", "--model", "net.yaml", "--stream", "fog/3", "--schedule", "1x2 5x2"),
        *("--corruption", "contrast", "--method", "eacp2", "--method", "magl", "--name", "flowing", "--json", "rows"),
    )
    assert run.exit_code == 0, run.stderr
    parent, adapted, _ = mlflow_runs("flowing")
    row = json.loads(Path("rows").read_text())[0]
    assert (row["shift"], row["n"]) == ("fog/3: 1x2 5x2, contrast", 256)
    assert (adapted.data.params["quantile_over"], adapted.data.params["order"]) == ("online", "given")

    def history(name):
        points = MlflowClient(f"sqlite:///{home / 'mlflow.db'}").get_metric_history(adapted.info.run_id, name)
        return {point.step: point.value for point in points}

    assert history("rolling_severity") == {128: 1, 192: 3, 256: 5}
    assert (history("rolling_coverage")[128] + history("rolling_coverage")[256]) / 2 == pytest.approx(row["coverage"])
    assert max(history("rolling_mean_size").values()) == row["lss"]
    client = MlflowClient(f"sqlite:///{home / 'mlflow.db'}")
    logged = json.loads(Path(client.download_artifacts(adapted.info.run_id, "coverage.json", ".")).read_text())
    assert logged["classes"] == row["classes"]
    assert adapted.data.metrics["worst_class_coverage"] == min(logged["by_class"].values())
    assert adapted.data.tags["worst_class"] == row["worst_class"]
    # Each image came three times or more, which is no more evidence than once.
    for each in (row, *row["classes"]):
        low, high = binomtest(round(each["coverage"] * each["n"]), each["n"]).proportion_ci(method="wilson")
        assert each["coverage_high"] - each["coverage_low"] > 1.2 * (high - low)
    with closing(sqlite3.connect(prefect_home / "prefect" / "prefect.db")) as database:
        assert ("stream",) in database.execute("select name from flow").fetchall()
        links = [link for (link,) in database.execute("select cast(data as text) from artifact")]
    assert any(f"{parent.info.run_id}/artifacts/report.html" in link for link in links)

    assert quick_eacp("report", "--export", "files").exit_code == 0
    assert "1x2 5x2" in Path("report.html").read_text()
    assert {path.suffix for path in Path("files").rglob("*.*")} == {".csv", ".md", ".tex", ".png", ".pdf"}


def test_the_report_of_an_earlier_run(first_run, quick_eacp, monkeypatch, tmp_path):
    folder, run = first_run
    monkeypatch.setenv("EACP_HOME", str(folder / "home"))
    start = run.stdout.partition(" report ")[2].split()[0]
    again = quick_eacp("report", start, "--out", tmp_path / "page.html")
    assert (again.exit_code, again.stderr) == (0, "")
    (logged,) = folder.glob(f"home/mlartifacts/{start}*/artifacts/report.html")
    assert (tmp_path / "page.html").read_text() == logged.read_text()

    unknown = quick_eacp("report", "ffff0000ffff", "--out", tmp_path / "none.html")
    assert (unknown.exit_code, "0 finished runs" in unknown.stderr) == (2, True)


@pytest.mark.slow
@pytest.mark.usefixtures("corruptible_network")
def test_images_of_no_class_are_counted_on_a_shift_and_on_a_stream(workplace, quick_eacp, mlflow_runs, shared_prefect):
    table = Path("fog/3/labels.csv")
    header, *lines = table.read_text().splitlines()
    table.write_text("\n".join([header, *lines[:15], *(line.split(",")[0] + ",other" for line in lines[15:])]))
    common = ("run", "experiment.yaml", "--none-label=other", "--method=splitcp", "--method=eacp2", "--json=rows")
    run = quick_eacp(*common, "--shift=fog/3", "--name=none")
    assert (run.exit_code, "splitcp 50 65" in " ".join(run.stdout.split())) == (0, True), run.output
    frozen, adapted = json.loads(Path("rows").read_text())
    assert (frozen["n_none"], adapted["n_none"], adapted["none_auroc"]) == (50, 50, None)
    assert frozen["coverage"] * 15 == pytest.approx(round(frozen["coverage"] * 15))
    assert mlflow_runs("none")[1].data.metrics["none_auroc"] == frozen["none_auroc"]
    assert quick_eacp("report").exit_code == 0
    assert "<figcaption>none of these<" in Path("report.html").read_text()

    # One window, whose coverage is therefore the stream's.
    run = quick_eacp(*common, "--model=net.yaml", "--stream=fog/3", "--schedule=1x2", "--corruption=contrast")
    assert run.exit_code == 0, run.output
    for row in json.loads(Path("rows").read_text()):
        assert (row["n_none"] > 90, row["lce"]) == (True, pytest.approx(0.9 - row["coverage"]))

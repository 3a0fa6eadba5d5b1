import importlib.metadata
import subprocess
import sys

import pytest

from eacp.store.entry import Entry


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["cache", "--help"], ["ls"]])
def test_help_and_lists_import_nothing_heavy(arguments):
    run = subprocess.run([sys.executable, "-X", "importtime", "-m", "eacp", *arguments], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == 0
    assert "typer" in imported
    assert not imported & {"torch", "prefect", "mlflow", "pyarrow", "scipy", "matplotlib"}


def test_a_terminal_without_unicode_is_no_error(eacp, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert "pass 1 - alpha" in eacp("ls", "methods").stdout


def test_version(eacp):
    assert eacp("--version").stdout == f"eacp {importlib.metadata.version('eacp')}\n"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--method", "eacp"], "Did you mean 'eacp"),
        (["--model", "resnet-5O"], "Did you mean 'resnet50'"),
        (["--shift", "fogg/3"], "Did you mean 'fog'"),
        (["--alpha", "90"], "between 0 and 1"),
        (["--json", "nowhere/rows.json"], "--json"),
        (["--device", "gpu"], "no device 'gpu'"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(workplace, quick_eacp, flags, message):
    run = quick_eacp("run", "experiment.yaml", *flags)
    assert (run.exit_code, run.stdout, len(run.stderr.splitlines())) == (2, "", 1)
    assert message in run.stderr


def test_verbose_shows_the_traceback(quick_eacp):
    assert "Traceback" in quick_eacp("run", "--verbose").stderr


def test_a_dry_run_shows_the_plan(workplace, quick_eacp):
    entries = Entry.all()
    shifts = ("--shift=fog/3", "--shift=unlabelled", "--shift=imagenet-r")
    run = quick_eacp(
        "run",
        "experiment.yaml",
        "--dry-run",
        "--device",
        "cpu",
        "--limit",
        99,
        "--method=ecp2",
        "--method=tent",
        *shifts,
    )
    assert run.stdout.replace("demo:narrow@net.safetensors", "net").splitlines() == [
        "Data that is here:",
        "  calibration: 99 images, with labels",
        "  fog/3: 65 images, with labels",
        "  unlabelled: 20 images, without labels",
        "Data to download, 2.2 GB:",
        "  imagenet-r.tar (2.2 GB): imagenet-r",
        "Passes of a network:",
        "  net on calibration: cached",
        "  net on fog/3: cached",
        "  net + tent on fog/3: to run",
        "  net on unlabelled: cached",
        "  net + tent on unlabelled: to run",
        "  net on imagenet-r: to run",
        "  net + tent on imagenet-r: to run",
        "6 results from 7 passes, 3 cached and 4 to run, on cpu in fp32.",
    ]
    assert Entry.all() == entries


def test_looking_after_the_cache(workplace, quick_eacp):
    first, second, *_ = Entry.all()
    assert "Entries: 5," in quick_eacp("cache", "ls").stdout
    assert quick_eacp("cache", "verify").exit_code == 0
    first.shard_path(0).write_bytes(b"PAR1")
    verified = quick_eacp("cache", "verify")
    assert (verified.exit_code, verified.stdout) == (1, f"damaged: {first.shard_path(0)}\n")

    assert quick_eacp("cache", "prune", "--older-than", 1).exit_code == 0
    assert "unfinished" in quick_eacp("cache", "ls").stdout
    assert quick_eacp("cache", "prune", "nothing").exit_code == 2
    assert len(Entry.all()) == 5
    quick_eacp("cache", "prune", "--unfinished", second.key[:8])
    assert len(Entry.all()) == 3
    quick_eacp("cache", "prune", "--all")
    assert Entry.all() == []

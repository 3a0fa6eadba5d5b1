"""The first release read 8-bit colours in a 16-bit file as black. released/misread-1 is its cache of one."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from pictures import ppm

RELEASED = Path(__file__).parent.parent / "released"


def write_inputs(folder):
    """The released samples' network and pictures, and a 16-bit twin of the first. Returns the pictures' logits."""
    logits = runpy.run_path(str(RELEASED / "test_formats.py"))["write_inputs"](folder)
    (folder / "deep").mkdir()
    (folder / "deep" / "00.ppm").write_bytes(ppm(np.asarray(Image.open(folder / "pictures" / "00.ppm"))))
    return logits


@pytest.mark.parametrize("has_grown", [False, True])
def test_its_outputs_are_neither_reused_nor_lent(quick_eacp, tmp_path, home, monkeypatch, has_grown):
    monkeypatch.chdir(tmp_path)
    wanted = write_inputs(tmp_path).softmax(1)[0].numpy()
    shutil.copytree(RELEASED / "misread-1", home / "cache")
    if has_grown:
        shutil.copy("pictures/01.ppm", "deep")
    flags = ["--model", "demo:narrow@net.safetensors", "--precision", "fp32", "--method", "splitcp", "--allow-chance"]
    done = quick_eacp("predict", "deep#8bit", "--calibration", "pictures", *flags, "--out", "sets.jsonl")
    assert done.exit_code == 0, done.stderr
    row = json.loads(Path("sets.jsonl").read_text().splitlines()[0])
    assert row["size"] > 0
    assert row["probabilities"] == pytest.approx(wanted[row["indices"]], rel=1e-3)
    assert quick_eacp("cache", "verify").exit_code == 0

import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

EXAMPLE = re.search(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/plugins.md").read_text(), re.DOTALL)[1]


def test_the_example_of_the_docs_runs_in_a_flow(workplace, eacp, shared_prefect, make_photos, make_network):
    Path("mine.py").write_text(EXAMPLE)
    labels = np.arange(30) % 10
    for path, label in zip(
        sorted(make_photos(workplace / "scans", 30, 7, labelled=False).iterdir()), labels, strict=True
    ):
        path.rename(path.with_stem(f"{path.stem}-{label}"))
    flags = ("experiment.yaml", "--plugin", "mine.py", "--shift", "scans", "--method", "Flip+Top3")
    run = eacp("run", *flags, "--json", "rows.json")
    assert run.returncode == 0, run.stderr

    inputs = torch.tensor(np.stack([Image.open(path) for path in sorted(Path("scans").iterdir())])).permute(0, 3, 1, 2)
    top = (make_network()(inputs / 255) + make_network()(inputs.flip(-1) / 255)).topk(3).indices.numpy()
    (row,) = json.loads(Path("rows.json").read_text())
    assert (row["mean_size"], row["coverage"]) == (3, pytest.approx((top == labels[:, None]).sum() / 30))

    Path("mine.py").write_text(EXAMPLE.replace("/ 2", "/ 3"))
    assert "flip on scans: to run" in eacp("run", *flags, "--dry-run").stdout


def test_an_installed_plug_in_is_listed(tmp_path, eacp, monkeypatch):
    (tmp_path / "mine.py").write_text(EXAMPLE)
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info" / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    (tmp_path / "mine-1.dist-info" / "entry_points.txt").write_text("[eacp.plugins]\nmine = mine\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    listed = " ".join(eacp("ls").stdout.split())
    for words in ("top3 The three likeliest", "flip adapter: The mean logits", "scans yes Our scans"):
        assert words in listed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("import eacp\nimport absent", "mine.py, line 2: ModuleNotFoundError"),
        ("def broken(:", "line 1"),
        ("import eacp\neacp.register_rule('ECP3')(lambda alpha: 0)", "'ecp3' is taken"),
        ("import eacp\neacp.register_adapter('naive')(lambda model: model)", "'naive' is taken"),
        ("import eacp\n@eacp.register_rule\ndef mine(alpha): ...", "needs a name"),
        ("import eacp\neacp.register_rule('a')(lambda probabilites: 0)", "Did you mean 'probabilities'"),
    ],
)
def test_a_faulty_plug_in_is_explained(tmp_path, eacp, text, message):
    (tmp_path / "mine.py").write_text(text)
    run = eacp("ls", "methods", "--plugin", tmp_path / "mine.py")
    assert (run.returncode, len(run.stderr.splitlines())) == (2, 1)
    assert message in run.stderr

import json
import os
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from eacp.launch import collect_seldom

# Prefect and MLflow read these on import, which is before any fixture runs.
_import_home = tempfile.TemporaryDirectory()
os.environ.update(
    EACP_HOME=_import_home.name,
    PREFECT_HOME=_import_home.name,
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    MLFLOW_DISABLE_TELEMETRY="true",
)

collect_seldom()

pytest_plugins = ["commands"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Each worker has one core, and threads that spin for a second one slow everything down.

    It is set before the workers start, as NumPy reads it on import.
    """
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    """Slow tests first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: not (item.get_closest_marker("slow") or item.get_closest_marker("system")))


@pytest.fixture(scope="session")
def shared():
    folder = os.environ.get("EACP_SHARED")
    if not folder:
        pytest.skip("EACP_SHARED does not name the folder with the reference photos and logits")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def shared_data(shared):
    return shared / "data"


@pytest.fixture(scope="session")
def expected(shared_data):
    return json.loads((shared_data / "expected.json").read_text())


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """Keep every test away from the user's own cache and servers."""
    for name in (
        "MLFLOW_TRACKING_URI",
        "PREFECT_API_URL",
        "PREFECT_PROFILE",
        "PREFECT_HOME",
        "EACP_CACHE",
        "EACP_RAY",
        "EACP_DATA",
        "EACP_MIRROR",
        "EACP_PLUGINS",
    ):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PREFECT_PROFILES_PATH", str(tmp_path / "no-profiles.toml"))
    monkeypatch.setenv("EACP_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture(scope="session")
def make_photos():
    """Writes noise pictures of the size that the demo's networks take, with a labels.csv if there are labels."""
    from PIL import Image  # not at the top, as `make test-core` has no Pillow

    def make(folder, count, seed=0, labelled=True):
        rng = np.random.default_rng(seed)
        folder.mkdir(parents=True)
        for row in range(count):
            patches = rng.integers(256, size=(3, 6, 3), dtype=np.uint8)
            Image.fromarray(patches).resize((48, 24)).save(folder / f"{row:03}.png")
        if labelled:
            rows = "".join(f"{row:03}.png,{label}\n" for row, label in enumerate(rng.integers(10, size=count)))
            (folder / "labels.csv").write_text("file,label\n" + rows)
        return folder

    return make


@pytest.fixture(scope="session")
def make_network():
    """A small, untrained ten-class network that is confident enough for ETA to learn from."""
    import torch

    from eacp.models.sources.demo import build

    def make(seed=0):
        torch.manual_seed(seed)
        model = build("narrow", 10)
        with torch.no_grad():
            model[-1].weight *= 40
            for _ in range(30):
                model(torch.rand(16, 3, 24, 48))
        return model.eval()

    return make


@pytest.fixture
def model_name(tmp_path, make_network):
    from safetensors.torch import save_file

    save_file(make_network().state_dict(), tmp_path / "weights.safetensors")
    return f"demo:narrow@{tmp_path / 'weights.safetensors'}"


@pytest.fixture
def corruptible_network(tmp_path):
    """A ten-class network, saved as net.yaml, whose input is large enough to corrupt."""
    import timm
    import torch

    torch.manual_seed(0)
    model = timm.create_model("test_resnet", num_classes=10)
    with torch.no_grad():
        pictures = torch.nn.functional.interpolate(torch.rand(64, 3, 3, 6), (32, 48), mode="bicubic")
        for _ in range(30):
            logits = model(pictures)
        # Logits that differ between pictures, and not merely between classes.
        scale = 3 / logits.std(dim=0).mean()
        model.fc.weight *= scale
        model.fc.bias.sub_(logits.mean(dim=0)).mul_(scale)
    torch.save(model.state_dict(), tmp_path / "net.pt")
    (tmp_path / "net.yaml").write_text(
        "architecture: timm:test_resnet@net.pt\n"
        "preprocessing: {resize: [32, 48], crop: [32, 48], interpolation: bilinear, mean: [0, 0, 0], std: [1, 1, 1]}"
    )
    return model.eval()


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """The eacp command of a wheel, built and installed in an environment of its own."""
    folder, root = tmp_path_factory.mktemp("installed"), Path(__file__).parent.parent
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, root], check=True, capture_output=True)
    venv.create(folder / "venv")
    pip = [sys.executable, "-m", "pip", "--python", folder / "venv" / "bin" / "python"]
    subprocess.run([*pip, "install", "--no-deps", *folder.glob("*.whl")], check=True)
    # Borrow the dependencies. The checkout stays out of sight, as .pth files do not nest.
    (next(folder.glob("venv/lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return folder / "venv" / "bin" / "eacp"


@pytest.fixture
def browser():
    """Chromium, which can reach nothing but loopback."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        executable = shutil.which("chromium") or playwright.chromium.executable_path
        if not Path(executable).exists():
            pytest.skip("needs chromium on PATH, or `playwright install chromium`")
        rules = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=executable, args=[rules])


@pytest.fixture
def closed_port():
    """A loopback port that is ours, and refuses every connection."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture(scope="session")
def probabilities_of(make_network):
    """What that network says of each picture in a folder, by a plain loop."""
    import torch
    from PIL import Image

    def compute(folder):
        pixels = np.stack([Image.open(path) for path in sorted(folder.glob("*.png"))])
        return make_network()(torch.tensor(pixels).permute(0, 3, 1, 2) / 255).detach().double().softmax(1).numpy()

    return compute


@pytest.fixture
def fair_photos(tmp_path, make_photos, probabilities_of):
    """Calibration pictures whose labels are drawn from that network's own probabilities, and their threshold."""
    probabilities = probabilities_of(folder := make_photos(tmp_path / "fair", 199, seed=1))
    labels = np.random.default_rng(0).multinomial(1, probabilities).argmax(axis=1)
    (folder / "labels.csv").write_text("file,label\n" + "".join(f"{r:03}.png,{k}\n" for r, k in enumerate(labels)))
    return folder, np.sort(probabilities[range(199), labels])[19]


@pytest.fixture(scope="session")
def fade():
    """Dims a folder's pictures, which makes that network less sure."""
    from PIL import Image

    def change(folder):
        for path in folder.glob("*.png"):
            Image.open(path).point(lambda value: 30 + value // 7).save(path)
        return folder

    return change

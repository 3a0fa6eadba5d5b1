"""Where eacp keeps its data, cache and runs."""

import os
from pathlib import Path


def home() -> Path:
    return Path(os.environ.get("EACP_HOME") or "~/.eacp").expanduser().absolute()


def data_folder() -> Path:
    return home() / "data"

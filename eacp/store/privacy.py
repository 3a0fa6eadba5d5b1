"""Keep the machine's other users out of what eacp stores: it holds texts, pictures, labels and passwords."""

import os
import re
import stat
from contextlib import suppress
from pathlib import Path

from eacp.store.places import CACHE_VARIABLE, home

OURS_IN_HOME = re.compile(
    r"cache|data|logs|mlartifacts|monitors|prefect|running|unlogged|demo\.html|runner\.ready|up\.(json|lock)"
    r"|(mlflow|basic_auth)\.(db|lock|partial).*"
)
OURS_IN_CACHE = ("index", "locks", "outputs")


def keep_private(written: Path) -> None:
    """Close the home or the cache, if this path is in it. So what an older eacp left open is closed too."""
    with suppress(OSError):
        if written.is_relative_to(home()):
            _close_home()
        elif (named := os.environ.get(CACHE_VARIABLE)) and written.is_relative_to(
            cache := Path(named).expanduser().absolute()
        ):
            _close_cache(cache)


def _close_home() -> None:
    """A home that also holds other things, as /tmp or a project's folder does, is not ours to close."""
    held = list(home().iterdir())
    ours = [path for path in held if OURS_IN_HOME.fullmatch(path.name)]
    for path in [home().resolve(), *ours] if ours == held else ours:
        _close(path, stat.S_IRWXG | stat.S_IRWXO)


def _close_cache(cache: Path) -> None:
    """It stays open to those who may write in it, and nobody else can use it."""
    mode = cache.stat().st_mode
    shut_out = (0 if mode & stat.S_IWGRP else stat.S_IRWXG) | (0 if mode & stat.S_IWOTH else stat.S_IRWXO)
    for name in OURS_IN_CACHE:
        _close(cache / name, shut_out)


def _close(path: Path, bits: int) -> None:
    """A link leads to a place of the user's choice, which keeps its permissions."""
    with suppress(OSError):  # It is gone, or another user's, or its disk has no permissions.
        if (mode := path.lstat().st_mode) & bits and not stat.S_ISLNK(mode):
            path.chmod(stat.S_IMODE(mode) & ~bits)

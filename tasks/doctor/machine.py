"""Checks of this machine: what is installed, its devices, its folders and the user's settings."""

import importlib
import importlib.metadata
import os
import platform
import tempfile
from collections.abc import Iterator
from pathlib import Path

from rich.filesize import decimal

from eacp import __version__
from eacp.models.gpus import find_gpus
from eacp.models.hardware import choose_hardware
from eacp.store.files import MAKE_ROOM, free_bytes, nearest_existing
from eacp.store.places import CACHE_VARIABLE, cache_folder, home
from tasks.console import QUIET_LIBRARIES
from tasks.doctor.findings import Diagnosis
from tasks.environment import EXTRAS, NEEDED, installed_versions

LITTLE_SPACE = 10**9


def versions() -> Iterator[Diagnosis]:
    system = f"{platform.system()} {platform.mac_ver()[0] or platform.release()}, {platform.machine()}"
    yield Diagnosis("eacp", f"{__version__}, on Python {platform.python_version()}, {system}")
    found = installed_versions()
    yield Diagnosis("libraries", ", ".join(f"{name}={found[name]}" for name in (*NEEDED, *EXTRAS) if name in found))
    if missing := [name for name in NEEDED if name not in found]:
        yield Diagnosis("libraries", f"Some are missing. Run: pip install {' '.join(missing)}", is_problem=True)


def devices() -> Iterator[Diagnosis]:
    import torch

    cuda = f"CUDA {torch.version.cuda}" if torch.version.cuda else torch.version.hip and f"ROCm {torch.version.hip}"
    yield Diagnosis("torch", f"{torch.__version__}, built {f'for {cuda}' if cuda else 'without CUDA'}")
    for gpu in (gpus := find_gpus()):
        if gpu.fault:
            yield Diagnosis(gpu.device, f"{gpu.name} cannot be used: {gpu.fault}", is_problem=True)
        else:
            yield Diagnosis(gpu.device, f"{gpu.name}, {_precision(gpu.has_bf16)}")
    if not gpus:
        yield Diagnosis("GPU", "none found")
    has_bf16 = choose_hardware("cpu").precision == "bf16"
    yield Diagnosis("cpu", f"{torch.get_num_threads()} threads, {_precision(has_bf16)}")
    chosen = choose_hardware()
    yield Diagnosis("auto", f"runs on {chosen.device} in {chosen.precision}")
    importlib.import_module("torchvision")  # which fails beside a torch that it was not built for


def _precision(has_bf16: bool) -> str:
    return "with bf16" if has_bf16 else "without quick bf16"


def home_folder() -> Iterator[Diagnosis]:
    yield from _folder("home", home(), "EACP_HOME")


def cache() -> Iterator[Diagnosis]:
    if "://" in (named := os.environ.get(CACHE_VARIABLE, "")):
        yield Diagnosis("cache", named)
    folder = cache_folder()
    if named and isinstance(folder, Path):
        yield from _folder("cache", folder, CACHE_VARIABLE)
    entries = [*(folder / "outputs").glob("*")]
    yield Diagnosis("cache", f"{'' if named else 'in the home, '}entries: {len(entries):,}")


def _folder(subject: str, folder: Path, variable: str) -> Iterator[Diagnosis]:
    """One that is not there yet is not made."""
    try:
        free = free_bytes(folder)
        tempfile.TemporaryFile(dir=nearest_existing(folder)).close()
    except OSError as error:
        remedy = f"Set {variable} to a folder that you can write to."
        yield Diagnosis(subject, f"Cannot write in {folder}: {error.strerror}. {remedy}", is_problem=True)
        return
    own = os.path.expanduser("~")  # noqa: PTH111 (Path's raises for a user who has none)
    shown = "~" / folder.relative_to(own) if folder.is_relative_to(own) else folder
    yield Diagnosis(subject, f"{shown}{'' if folder.exists() else ' (not made yet)'}, {decimal(free)} free")
    if free < LITTLE_SPACE:
        remedy = MAKE_ROOM.replace("EACP_HOME", variable)
        yield Diagnosis(subject, f"The disk is nearly full. {remedy}.", is_problem=True)


def settings() -> Iterator[Diagnosis]:
    """By name only."""
    kinds = ("EACP_", "PREFECT_", "MLFLOW_", "CUDA_VISIBLE_DEVICES", "HF_HUB_OFFLINE", "OMP_NUM_THREADS")
    names = sorted(name for name in os.environ if name.startswith(kinds) and name not in QUIET_LIBRARIES)
    yield Diagnosis("settings", ", ".join(names) or "none")
    for entry in filter(None, os.environ.get("EACP_DATA", "").split(os.pathsep)):
        if not Path(entry).expanduser().is_dir():
            yield Diagnosis("settings", f"EACP_DATA names {entry}, which is no folder. Correct it.", is_problem=True)
    if os.environ.get("EACP_MIRROR"):
        from eacp.data.download.archive import Archive
        from eacp.data.download.client import addresses_of

        addresses_of(Archive("any", ()))  # which refuses a malformed one


def plugins() -> Iterator[Diagnosis]:
    from eacp.plugins import ENTRY_POINTS, FILES_VARIABLE, load_plugins

    names = [entry.name for entry in importlib.metadata.entry_points(group=ENTRY_POINTS)]
    names += [Path(file).name for file in os.environ.get(FILES_VARIABLE, "").split(os.pathsep) if file]
    if names:
        yield Diagnosis("plug-ins", ", ".join(names))
        load_plugins()

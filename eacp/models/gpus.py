"""This machine's GPUs, and for each that cannot be used, the reason and the remedy."""

import ctypes
import os
import platform
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

PCI_DEVICES = Path("/sys/bus/pci/devices")
NVIDIA_VENDOR, DISPLAY_CLASS = "0x10de", "0x03"
OTHER_BUILD = "See https://pytorch.org/get-started/locally/"


class Gpu(NamedTuple):
    device: str
    name: str
    has_bf16: bool = False
    fault: str | None = None


def find_gpus() -> list[Gpu]:
    """Where Linux has no GPU driver, this spares a run that finds all in the cache the seconds of loading torch."""
    if is_known_without_torch():
        return _nvidia_without_driver()
    return _cuda_gpus() + _apple_gpus()


def is_known_without_torch() -> bool:
    if sys.platform != "linux" or "torch" in sys.modules:
        return False
    # AMD's driver, and Windows' under WSL.
    return not (any(map(os.path.exists, ("/dev/kfd", "/dev/dxg"))) or _has_nvidia_driver())


def _has_nvidia_driver() -> bool:
    with suppress(OSError):
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        return True
    return False


def _nvidia_without_driver() -> list[Gpu]:
    for card in PCI_DEVICES.glob("*"):
        with suppress(OSError):
            vendor, kind = ((card / name).read_text() for name in ("vendor", "class"))
            if vendor.startswith(NVIDIA_VENDOR) and kind.startswith(DISPLAY_CLASS):
                fault = "its driver cannot be loaded. Install NVIDIA's driver, or start the container with --gpus all."
                return [Gpu("cuda", "NVIDIA GPU", fault=fault)]
    return []


def _cuda_gpus() -> list[Gpu]:
    import torch

    if not (torch.cuda.is_available() or _has_nvidia_driver()):
        return _nvidia_without_driver()
    if fault := _why_no_cuda():
        return [Gpu("cuda", "NVIDIA GPU", fault=fault)]
    return [*map(_cuda_gpu, range(torch.cuda.device_count()))]


def _why_no_cuda() -> str | None:
    import torch

    if not (torch.version.cuda or torch.cuda.is_available()):
        return f"torch {torch.__version__} was built without CUDA. Install a build with it. {OTHER_BUILD}"
    try:
        # This raises the reason every time, where is_available() warns of it once in a process.
        torch.cuda.init()
    except Exception as error:  # torch has three types for it
        cause = re.split(r"\.\s|\n", str(error).strip())[0].rstrip(".")
        if "too old" in cause:
            return (
                f"{cause}, as torch {torch.__version__} was built for CUDA {torch.version.cuda}. Update the driver, "
                f"or install a build for an older CUDA. {OTHER_BUILD}"
            )
        if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
            return f"{cause}, and CUDA_VISIBLE_DEVICES is '{visible}'. Unset it, or name a GPU that nvidia-smi lists."
        return f"{cause}. Check that nvidia-smi lists the GPU; after an update of the driver, restart the machine."
    return None


def _cuda_gpu(index: int) -> Gpu:
    import torch

    major, minor = torch.cuda.get_device_capability(index)
    gpu, built = Gpu(f"cuda:{index}", torch.cuda.get_device_name(index), major >= 8), torch.cuda.get_arch_list()
    if not (torch.version.cuda and built) or any(_runs_on(code, major, minor) for code in built):
        return gpu
    return gpu._replace(
        fault=f"torch {torch.__version__} has no kernels for its sm_{major}{minor}, only for {', '.join(built)}. "
        f"Install a build for another version of CUDA. {OTHER_BUILD}"
    )


def _runs_on(code: str, major: int, minor: int) -> bool:
    """A binary (sm_80) runs on later cards of its major version, and PTX (compute_80) on all later ones."""
    if not (parts := re.match(r"(sm|compute)_(\d+)(\d)", code)):
        return True
    needs = (int(parts[2]), int(parts[3]))
    return needs <= (major, minor) and (parts[1] == "compute" or needs[0] == major)


def _apple_gpus() -> list[Gpu]:
    import torch

    gpu = Gpu("mps", "Apple GPU")
    if torch.backends.mps.is_available():
        return [gpu]
    if (sys.platform, platform.machine()) != ("darwin", "arm64"):
        return []
    if torch.backends.mps.is_built():
        return [gpu._replace(fault=f"torch {torch.__version__} cannot use it on this macOS. Update macOS.")]
    return [gpu._replace(fault=f"torch {torch.__version__} was built without MPS. Install it again. {OTHER_BUILD}")]

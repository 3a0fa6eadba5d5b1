"""This machine's GPUs, and for each that cannot be used, the reason and the remedy."""

import ctypes
import os
import re
import sys
from contextlib import suppress
from typing import NamedTuple

OTHER_BUILD = "See https://pytorch.org/get-started/locally/"


class Gpu(NamedTuple):
    device: str
    name: str
    has_bf16: bool = False
    fault: str | None = None


def find_gpus() -> list[Gpu]:
    """Where Linux has no GPU driver, this spares a run that finds all in the cache the seconds of loading torch."""
    if is_known_without_torch():
        return []
    import torch

    gpus = [Gpu("mps", "Apple GPU")] if torch.backends.mps.is_available() else []
    if not (torch.cuda.is_available() or _has_nvidia_driver()):
        return gpus
    if fault := _why_no_cuda():
        return [Gpu("cuda", "NVIDIA GPU", fault=fault), *gpus]
    return [*map(_cuda_gpu, range(torch.cuda.device_count())), *gpus]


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

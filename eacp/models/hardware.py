"""Where, and in what precision, a model runs, and how its process holds memory."""

import ctypes
import os
import platform
import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from eacp.errors import InputError, check_choice

BF16_INSTRUCTIONS = ("avx512_bf16", "amx_bf16", "bf16")
M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4


@dataclass(frozen=True)
class Hardware:
    device: str
    precision: str
    workers: int
    """The processes that decode images."""

    @property
    def is_cuda(self) -> bool:
        return self.device.startswith("cuda")


def choose_hardware(device: str = "auto", precision: str = "auto", workers: int | None = None) -> Hardware:
    check_choice("precision", precision, ["auto", "fp32", "bf16", "fp16"])
    name = device.lower()
    flags = _flags_if_only_a_cpu() if name in ("auto", "cpu") else None
    # Only with instructions for it: emulated bf16 is many times slower than fp32.
    name, has_bf16 = _ask_torch(name) if flags is None else ("cpu", not flags.isdisjoint(BF16_INSTRUCTIONS))
    if precision == "auto":
        precision = "bf16" if has_bf16 else "fp32"
    if workers is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        # On a CPU the network needs the cores more than the decoders do.
        workers = min(8, cores // 8 if name.startswith("cpu") else cores - 1)
    return Hardware(name, precision, workers)


def _flags_if_only_a_cpu() -> set[str] | None:
    """Where Linux has no GPU driver, a run that finds all in the cache need not spend seconds on loading torch."""
    if sys.platform != "linux" or "torch" in sys.modules or any(map(os.path.exists, ("/dev/kfd", "/dev/dxg"))):
        return None
    with suppress(OSError):
        ctypes.CDLL("libcuda.so.1")
        return None
    return _cpu_flags()


def _cpu_flags() -> set[str] | None:
    with suppress(OSError):
        return set(re.findall(r"\w+", Path("/proc/cpuinfo").read_text()))
    return None


def _ask_torch(name: str) -> tuple[str, bool]:
    """The device, and whether it has bf16."""
    import torch

    present = [
        *(["cuda"] if torch.cuda.is_available() else []),
        *(["mps"] if torch.backends.mps.is_available() else []),
        "cpu",
    ]
    if "cuda" in present:
        present += [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    if name not in ("auto", *present, f"{present[0]}:0"):
        raise InputError(f"This machine has no device '{name}'. Choose from auto, {', '.join(present)}.")
    device = torch.device(present[0] if name == "auto" else name)
    if device.type == "cuda":
        return str(device), torch.cuda.get_device_capability(device) >= (8, 0)
    # An older torch cannot say, and then only Linux does.
    flags = getattr(torch.cpu, "get_capabilities", lambda: dict.fromkeys(_cpu_flags() or (), True))()
    return str(device), device.type == "cpu" and any(map(flags.get, BF16_INSTRUCTIONS))


def keep_freed_memory() -> None:
    """glibc returns each large block to the system, so every batch would fault its pages in anew.

    This changes the whole process: call it only in one that eacp started.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_MAX, 0)
        mallopt(M_TRIM_THRESHOLD, 2**31 - 1)

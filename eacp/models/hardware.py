"""Where, and in what precision, a model runs, and how its process holds memory."""

import ctypes
import logging
import os
import platform
import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from eacp.errors import InputError, check_choice, warn
from eacp.models.gpus import Gpu, find_gpus, is_known_without_torch

logger = logging.getLogger(__name__)

BF16_INSTRUCTIONS = ("avx512_bf16", "amx_bf16", "bf16")
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_MMAP_MAX = -1, -3, -4
HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")


@dataclass(frozen=True)
class Hardware:
    device: str
    """The name cuda is that of the first card, whichever is current in a thread."""
    precision: str
    workers: int
    """The processes that decode images."""

    @property
    def is_cuda(self) -> bool:
        return self.device.startswith("cuda")

    @property
    def exact_device(self) -> str:
        return "cuda:0" if self.device == "cuda" else self.device


def choose_hardware(device: str = "auto", precision: str = "auto", workers: int | None = None) -> Hardware:
    check_choice("precision", precision, ["auto", "fp32", "bf16", "fp16"])
    name, has_bf16 = _choose_device(device.lower())
    if precision == "auto":
        precision = "bf16" if has_bf16 else "fp32"
    if workers is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        # On a CPU the network needs the cores more than the decoders do.
        workers = min(8, cores // 8 if name.startswith("cpu") else cores - 1)
    return Hardware(name, precision, workers)


def announce(hardware: Hardware, asked: str) -> None:
    warn_of_idle_gpus(asked)
    logger.info("Running on %s in %s", hardware.device, hardware.precision)


def warn_of_idle_gpus(asked: str) -> None:
    """A user who names a device needs no word of the others."""
    for gpu in find_gpus() if asked.lower() == "auto" else ():
        if gpu.fault:
            warn(f"{gpu.device} ({gpu.name}) is not used: {gpu.fault}")


def take_over(hardware: Hardware) -> None:
    """Make the card this thread's current one, and fp32 exact: by default cuDNN rounds it to TF32's 10 bits.

    This changes the whole process: call it only in one that eacp started.
    """
    import torch

    if hardware.is_cuda:
        torch.cuda.set_device(hardware.exact_device)
        torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = False


def _choose_device(name: str) -> tuple[str, bool]:
    """The device, and whether it has instructions for bf16. Emulated, that is many times slower than fp32."""
    name = {"cpu:0": "cpu", "mps:0": "mps"}.get(name, name)
    gpus = [] if name == "cpu" else _current_first(find_gpus())
    usable = [gpu for gpu in gpus if not gpu.fault]
    if name == "cpu" or (name == "auto" and not usable):
        return "cpu", _cpu_has_bf16()
    # A fault that is no one card's comes under the name of the kind.
    meant = [gpu for gpu in gpus if name in ("auto", gpu.device, _kind(gpu.device)) or gpu.device == _kind(name)]
    gpu = next((each for each in meant if not each.fault), meant[0] if meant else None)
    offered = ", ".join(["auto", *sorted(each.device for each in usable), "cpu"])
    if gpu and gpu.fault:
        raise InputError(f"Cannot use {name} ({gpu.name}): {gpu.fault} Or choose from {offered}.")
    if not gpu or name not in ("auto", gpu.device, _kind(gpu.device)):
        raise InputError(f"This machine has no device '{name}'. Choose from {offered}.")
    return "cuda" if gpu.device == "cuda:0" != name else gpu.device, gpu.has_bf16


def _kind(device: str) -> str:
    return device.partition(":")[0]


def _current_first(gpus: list[Gpu]) -> list[Gpu]:
    """To torch, plain cuda is the card that the caller has made current."""
    if not any(gpu.device == "cuda:1" for gpu in gpus):
        return gpus
    import torch

    return sorted(gpus, key=lambda gpu: gpu.device != f"cuda:{torch.cuda.current_device()}")


def _cpu_has_bf16() -> bool:
    """Torch makes good use of the instructions only through oneDNN, so those of Apple's M2 and later do not count."""
    if not is_known_without_torch():
        import torch

        if sys.platform == "darwin" or not torch.backends.mkldnn.is_available():
            return False
        # An older torch cannot say, and then only Linux does.
        if hasattr(torch.cpu, "get_capabilities"):
            return any(map(torch.cpu.get_capabilities().get, BF16_INSTRUCTIONS))
    with suppress(OSError):
        return not set(re.findall(r"\w+", Path("/proc/cpuinfo").read_text())).isdisjoint(BF16_INSTRUCTIONS)
    return False


def keep_freed_memory() -> None:
    """glibc returns each large block to the system, so every batch would fault its pages in anew.

    This changes the whole process: call it only in one that eacp started.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_TRIM_THRESHOLD, 2**31 - 1)
        if _has_huge_pages():
            # Those are quick to fault in, so the largest blocks, which would leave holes in the heap, may go back.
            os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # torch reads it when it makes its first tensor
            mallopt(M_MMAP_THRESHOLD, 2**25)
        else:
            mallopt(M_MMAP_MAX, 0)


def _has_huge_pages() -> bool:
    with suppress(OSError):
        return "[never]" not in HUGE_PAGES.read_text()
    return False

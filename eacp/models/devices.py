"""Choose where, and in what precision, a model runs."""

import os

import torch

from eacp.errors import InputError, check_choice
from eacp.models.hardware import Hardware

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}
BF16_INSTRUCTIONS = ("avx512_bf16", "amx_bf16", "bf16")


def choose_hardware(device: str = "auto", precision: str = "auto", workers: int | None = None) -> Hardware:
    check_choice("precision", precision, ["auto", *DTYPES])
    chosen = _choose_device(device.lower())
    if precision == "auto":
        precision = "bf16" if _has_bf16(chosen) else "fp32"
    if workers is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        # On a CPU the network needs the cores more than the decoders do.
        workers = min(8, cores // 8 if chosen.type == "cpu" else cores - 1)
    return Hardware(str(chosen), precision, workers)


def _choose_device(name: str) -> torch.device:
    present = [
        *(["cuda"] if torch.cuda.is_available() else []),
        *(["mps"] if torch.backends.mps.is_available() else []),
        "cpu",
    ]
    if name == "auto":
        return torch.device(present[0])
    if "cuda" in present:
        present += [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    if name not in present and name != f"{present[0]}:0":
        raise InputError(f"This machine has no device '{name}'. Choose from auto, {', '.join(present)}.")
    return torch.device(name)


def _has_bf16(device: torch.device) -> bool:
    """Only with instructions for it: emulated bf16 is many times slower than fp32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device) >= (8, 0)
    return device.type == "cpu" and any(map(torch.cpu.get_capabilities().get, BF16_INSTRUCTIONS))

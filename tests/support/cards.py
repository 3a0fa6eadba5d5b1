"""Stand-ins for GPUs, in the terms in which torch speaks of them."""

import ctypes
import threading
from contextlib import contextmanager

import torch

BUILT = ["sm_75", "sm_80", "sm_86", "sm_90", "sm_100", "sm_120"]
OLD_DRIVER = (
    "The NVIDIA driver on your system is too old (found version 11040). Please update your GPU driver by downloading "
    "and installing a new version from the URL: http://www.nvidia.com/Download/index.aspx"
)


class Current(threading.local):
    index = 0


def fit_cards(monkeypatch, *capabilities, built=BUILT, cuda="13.0", error="No CUDA GPUs are available"):
    """An NVIDIA driver, and these cards. Returns what tells each thread's current one."""
    current, load = Current(), ctypes.CDLL

    def init():
        if not capabilities:
            raise RuntimeError(error)

    def set_device(device):
        current.index = torch.device(device).index

    @contextmanager
    def device(which):
        before = current.index
        set_device(which)
        yield
        current.index = before

    for name, function in {
        "is_available": lambda: bool(capabilities),
        "device_count": lambda: len(capabilities),
        "get_device_capability": capabilities.__getitem__,
        "get_device_name": lambda index: f"Card {index}",
        "get_arch_list": lambda: built,
        "current_device": lambda: current.index,
        "init": init,
        "set_device": set_device,
        "device": device,
    }.items():
        monkeypatch.setattr(torch.cuda, name, function)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    monkeypatch.setattr(ctypes, "CDLL", lambda name, *more: None if name == "libcuda.so.1" else load(name, *more))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return current

"""Running out of memory: how to tell, and how to leave the memory free for the next work. This loads no torch."""

import gc
import logging
import re
import sys
import traceback
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from eacp.errors import EacpError, explain

logger = logging.getLogger(__name__)

# Only CUDA's own allocator has an error type for it.
WORDINGS = re.compile(
    r"out of memory"  # CUDA, MPS
    r"|Invalid buffer size"  # MPS, of a single tensor
    r"|can't allocate memory"  # the CPU, on Linux and macOS
    r"|not enough memory"  # the CPU, on Windows
    r"|_ALLOC(ATION)?_FAILED|bad.alloc"  # cuBLAS, cuDNN, C++
)

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")


class OutOfMemoryError(EacpError):
    """The work does not fit in the device's memory."""


def is_out_of_memory(error: BaseException | None) -> bool:
    """Also if that caused the error, as in a plug-in. Torch's type and ours have the same name."""
    if error is None:
        return False
    is_typed = isinstance(error, MemoryError) or type(error).__name__ == OutOfMemoryError.__name__
    is_worded = isinstance(error, RuntimeError) and WORDINGS.search(str(error))
    return bool(is_typed or is_worded) or is_out_of_memory(error.__cause__)


def free_memory() -> None:
    gc.collect()
    if torch := sys.modules.get("torch"):
        torch.cuda.empty_cache()
        if torch.backends.mps.is_available():
            torch.mps.empty_cache()


def freeing_memory(work: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """If the work runs out of memory, raise a new error, which knows nothing of it.

    A traceback holds each frame's variables, and so the model and its graph, for as long as Prefect or a notebook
    keeps the error. A context manager would not do, as it lies inside a frame that the new error holds too.
    """

    @wraps(work)
    def guarded(*arguments: Parameters.args, **options: Parameters.kwargs) -> Returned:
        try:
            return work(*arguments, **options)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            logger.debug("%s", traceback.format_exc())
            message = _describe(error)
        free_memory()
        raise OutOfMemoryError(message)

    return guarded


def _describe(error: BaseException) -> str:
    if isinstance(error, OutOfMemoryError):
        return str(error)
    if is_out_of_memory(error.__cause__) and error.__cause__:
        return _describe(error.__cause__)
    cause = explain(error)[:160]
    return f"Out of memory ({cause}). Use a smaller model or batch size, or a device with more memory free."

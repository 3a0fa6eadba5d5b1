"""Run a command until this process's standard input closes, and leave none of its descendants behind.

So nothing outlives ``eacp up``, even after ``kill -9``, and no flow run outlives its runner.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Any, TypeAlias

GRACE_SECONDS = 20
Process: TypeAlias = "subprocess.Popen[bytes]"
APART: dict[str, Any]
"""For Popen: a group of its own, which a Ctrl-C does not reach."""

if sys.platform == "win32":
    import ctypes
    from ctypes import wintypes

    APART = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    ASK_TO_STOP = signal.CTRL_BREAK_EVENT
    EXTENDED_LIMITS, KILL_ON_JOB_CLOSE = 9, 0x2000

    class _Limits(ctypes.Structure):
        """JOBOBJECT_EXTENDED_LIMIT_INFORMATION of 64-bit Windows, of which only the flags are set."""

        _fields_ = (("times", ctypes.c_int64 * 2), ("flags", wintypes.DWORD), ("others", ctypes.c_int64 * 15))

    def _adopt_descendants() -> None:
        """Join a job, as all descendants then do. Windows ends them when its one handle closes, with this process."""
        kernel, limits = ctypes.WinDLL("kernel32", use_last_error=True), _Limits(flags=KILL_ON_JOB_CLOSE)
        kernel.CreateJobObjectW.restype = kernel.GetCurrentProcess.restype = wintypes.HANDLE
        job = wintypes.HANDLE(kernel.CreateJobObjectW(None, None))
        if not (
            kernel.SetInformationJobObject(job, EXTENDED_LIMITS, ctypes.byref(limits), ctypes.sizeof(limits))
            and kernel.AssignProcessToJobObject(job, wintypes.HANDLE(kernel.GetCurrentProcess()))
        ):
            raise ctypes.WinError(ctypes.get_last_error())

    def _end_descendants(leader: Process) -> None:
        leader.kill()  # and the job ends the others

else:
    APART = {"start_new_session": True}
    ASK_TO_STOP = signal.SIGTERM

    def _adopt_descendants() -> None:
        """The child's process group holds them."""

    def _end_descendants(leader: Process) -> None:
        deadline = time.monotonic() + GRACE_SECONDS / 2
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader.pid, signal.SIGTERM)
            while time.monotonic() < deadline:
                leader.poll()
                os.killpg(leader.pid, 0)
                time.sleep(0.1)
            os.killpg(leader.pid, signal.SIGKILL)


def main(command: list[str]) -> int:
    _adopt_descendants()
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, **APART)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    # A thread, as Windows cannot select on a pipe.
    reader = threading.Thread(target=os.read, args=(sys.stdin.fileno(), 1), daemon=True)
    try:
        reader.start()
        while child.poll() is None and reader.is_alive():
            time.sleep(0.1)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        with suppress(OSError, subprocess.TimeoutExpired):  # without a console, Windows has no way to ask
            child.send_signal(ASK_TO_STOP)
            child.wait(GRACE_SECONDS)
        _end_descendants(child)
    return child.wait()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

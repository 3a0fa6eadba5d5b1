"""Processes that decode images. They serve one pass after another, and load neither torch nor Prefect.

Those of multiprocessing would import the caller's main module, and all that it imports, wherever they are spawned.
These run this file alone, on every system, and leave when their input closes, even if the caller was killed.
"""

import atexit
import os
import pickle
import queue
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import IO, Any, cast

import numpy as np
from numpy.typing import NDArray

from eacp.data.imageset import ImageSet
from eacp.errors import EacpError, explain
from eacp.models.preprocessing import Preprocessing, read_picture

Pictures = NDArray[np.uint8]

BATCHES_AHEAD = 2

_idle: "queue.SimpleQueue[_Decoder]" = queue.SimpleQueue()


def decode_batch(images: ImageSet, preprocessing: Preprocessing, spread: Callable[..., Any] = map) -> Pictures:
    return np.stack([*spread(lambda row: np.asarray(read_picture(images, row, preprocessing)), range(len(images)))])


def decode_elsewhere(batches: Iterable[ImageSet], preprocessing: Preprocessing, workers: int) -> Iterator[Pictures]:
    """In order, and only a little ahead of the reader, so that memory stays flat."""
    threads = ThreadPoolExecutor(workers)  # each waits for one process
    coming: deque[Future[Pictures]] = deque()
    try:
        for images in batches:
            coming.append(threads.submit(_ask, images, preprocessing))
            if len(coming) > BATCHES_AHEAD * workers:
                yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


class _Decoder:
    def __init__(self) -> None:
        # The processes share the cores already.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OMP_NUM_THREADS": "1"}
        command = [sys.executable, "-P", "-W", "ignore", "-m", __name__]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)

    def ask(self, *request: object) -> Pictures | EacpError:
        _send(request, cast(IO[bytes], self.process.stdin))
        answer: Pictures | EacpError = pickle.load(cast(IO[bytes], self.process.stdout))
        return answer

    def stop(self) -> None:
        with suppress(OSError), self.process:
            self.process.kill()


def _ask(images: ImageSet, preprocessing: Preprocessing) -> Pictures:
    decoder = next(_take_idle(), None) or _Decoder()
    try:
        answer = decoder.ask(images, preprocessing)
    except (OSError, EOFError, pickle.UnpicklingError) as error:
        decoder.stop()
        raise EacpError(
            f"A process that decodes {images.name} ended, perhaps for want of memory. Lower the setting 'workers'."
        ) from error
    _idle.put(decoder)
    if isinstance(answer, EacpError):
        raise answer
    return answer


def _take_idle() -> Iterator[_Decoder]:
    with suppress(queue.Empty):
        while decoder := _idle.get_nowait():
            if decoder.process.poll() is None:
                yield decoder
            else:
                decoder.stop()


@atexit.register
def stop_idle() -> None:
    for decoder in _take_idle():
        decoder.stop()


def _send(message: object, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _answer(images: ImageSet, preprocessing: Preprocessing) -> Pictures | EacpError:
    try:
        return decode_batch(images, preprocessing)
    except EacpError as error:
        return error
    except Exception as error:
        return EacpError(f"Cannot decode {images.name}: {explain(error)}")


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the caller's to handle
    with suppress(EOFError, OSError, pickle.UnpicklingError), os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # what a library prints must not pass for an answer
        while True:
            _send(_answer(*pickle.load(sys.stdin.buffer)), answers)


if __name__ == "__main__":
    _serve()

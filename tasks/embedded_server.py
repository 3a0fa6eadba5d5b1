"""A Prefect server on loopback for one run. It prints its port, and stops when its standard input closes.

Tied to that pipe, it outlives a Ctrl-C long enough to record it, and never outlives a killed run.
"""

import asyncio
import gc
import os
import socket
import sys
import threading

import uvicorn
from filelock import FileLock


async def serve(lock_path: str) -> None:
    from prefect.server.api.server import create_app

    listener = socket.create_server(("127.0.0.1", 0))
    server = uvicorn.Server(uvicorn.Config(create_app(ephemeral=True, final=True), log_level="error"))
    # Two servers that migrate one new database at once break it.
    with FileLock(lock_path):
        serving = asyncio.create_task(server.serve([listener]))
        while not (server.started or serving.done()):
            await asyncio.sleep(0.02)

    def stop_with_the_run() -> None:
        os.read(sys.stdin.fileno(), 1)
        server.should_exit = True

    if server.started:
        threading.Thread(target=stop_with_the_run, daemon=True).start()
        print(f"port {listener.getsockname()[1]}", flush=True)
    await serving


if __name__ == "__main__":
    gc.set_threshold(100_000)  # as in eacp.__main__
    asyncio.run(serve(sys.argv[1]))
    os._exit(0)  # all is stored, and the run is waiting

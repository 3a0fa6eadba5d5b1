import os
import pickle
import shutil
import subprocess
import sys
import threading
from dataclasses import replace
from unittest.mock import Mock

import psutil
import pytest
import torch

from eacp import EacpError
from eacp.inference.cached import decoding_processes as decoder_pool
from eacp.inference.cached import image_batches as decoders
from eacp.inference.cached.filling import cache_pass
from eacp.inference.cached.image_batches import load_batches
from eacp.models.hardware import Hardware
from eacp.models.preprocessing import Preprocessing

FRAMING = Preprocessing(resize=32, crop=32, mean=(0, 0, 0), std=(1, 1, 1))
BATCHES = [[3, 1, 4], [15, 9], [2], [6, 5], [35], [8, 7]]


def load(images, workers, shared=False):
    return torch.cat([*load_batches(images, BATCHES, FRAMING, Hardware("cpu", "fp32", workers), shared=shared)])


def running_decoders(parent=None):
    children = psutil.Process(parent).children()
    return [c for c in children if c.status() != psutil.STATUS_ZOMBIE and decoder_pool.__name__ in c.cmdline()]


@pytest.fixture
def images(plan):
    return plan().data.images()


def test_corruptions_do_not_depend_on_who_decodes(images):
    pytest.importorskip("imagecorruptions")
    noisy = replace(images, on_the_fly=True, corruption="gaussian_noise", severity=3)
    assert torch.equal(load(noisy, 0), load(noisy, 1))
    assert not torch.equal(load(noisy, 0), load(images, 0))


# With no guard around its work, so a decoder that imported the main module would fail.
SPAWNING = """
import multiprocessing, pickle, sys
from eacp.inference.cached.decoding_processes import decode_elsewhere

multiprocessing.set_start_method("spawn")
images, framing = pickle.load(sys.stdin.buffer)
for _ in range(3):
    print(sum(map(len, decode_elsewhere([images] * 3, framing, 2))), flush=True)
sys.stdin.read()
"""


def test_under_spawn_decoders_are_light_serve_every_pass_and_end_with_a_killed_caller(images, tmp_path):
    (script := tmp_path / "script.py").write_text(SPAWNING)
    with subprocess.Popen([sys.executable, script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as caller:
        pickle.dump((images, FRAMING), caller.stdin)
        caller.stdin.flush()
        assert [int(caller.stdout.readline()) for _ in range(3)] == [3 * 49] * 3
        started = running_decoders(caller.pid)
        assert len(started) == len(psutil.Process(caller.pid).children()) == 2
        if sys.platform == "linux":
            assert not any("libtorch" in part.path for decoder in started for part in decoder.memory_maps())
        caller.kill()
    _, left = psutil.wait_procs(started, timeout=2)
    assert all(decoder.status() == psutil.STATUS_ZOMBIE for decoder in left)


def test_a_second_pass_starts_no_process_unless_one_has_died(images, monkeypatch):
    decoder_pool.stop_idle()
    monkeypatch.setattr(subprocess, "Popen", start := Mock(wraps=subprocess.Popen))
    wanted = load(images, 1)
    assert torch.equal(load(images, 1), wanted)
    assert start.call_count == 1
    for decoder in running_decoders():
        decoder.kill()
        decoder.wait()
    assert torch.equal(load(images, 1), wanted)
    assert start.call_count == 2


def test_a_decoder_that_dies_at_work_costs_only_that_pass(images):
    class Fatal:
        def __reduce__(self):
            return os._exit, (1,)

    with pytest.raises(EacpError, match=r"decodes photos ended.*Lower the setting 'workers'"):
        load(replace(images, calibration_caution=Fatal()), 1)
    assert torch.equal(load(images, 1), load(images, 0))


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("failure", [MemoryError, KeyboardInterrupt])
def test_a_kept_error_keeps_no_decoding_alive(plan, monkeypatch, workers, failure):
    before = set(threading.enumerate())
    monkeypatch.setattr("eacp.inference.cached.runner.run_batch", Mock(side_effect=failure))
    with pytest.raises((EacpError, failure)) as kept:
        cache_pass(plan("eta"), Hardware("cpu", "fp32", workers))
    for thread in set(threading.enumerate()) - before:
        thread.join(timeout=20)
        assert not thread.is_alive(), kept


@pytest.mark.parametrize(("spare", "is_spooled"), [(1, True), (0, False)])
def test_the_spool_takes_its_room_beforehand_or_stays_empty(images, monkeypatch, spare, is_spooled):
    needed, usage = 11 * 32 * 32 * 3, shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=4 * (needed + spare)))
    decoders._latest.cache_clear()
    # Twice over, as when an adapter predicts after its pass.
    next(load_batches(images, BATCHES * 2, FRAMING, Hardware("cpu", "fp32", 0), shared=True))
    size = os.fstat(decoders.spool_for(images, FRAMING)._file.fileno()).st_size
    assert bool(size) == is_spooled
    assert size in (0, needed) or not hasattr(os, "posix_fallocate")


def test_only_the_latest_datas_pictures_are_on_disk(images):
    load(images, 0, shared=True)
    file = decoders.spool_for(images, FRAMING)._file
    load(replace(images, name="another"), 0, shared=True)
    assert file.closed

import gc
import weakref
from unittest.mock import patch

import pytest
import torch
from torch import nn

import eacp
from eacp.adaptation import ADAPTERS
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.inference.cached.filling import cache_pass
from eacp.inference.cached.passes import Pass
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.models.hardware import Hardware
from eacp.models.network import Network

CPU = Hardware("cpu", "fp32", 0)


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB."),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        RuntimeError("MPS backend out of memory (MPS allocated: 17.9 GiB, other allocations: 1.2 MiB)."),
        RuntimeError("Invalid buffer size: 19.45 GB"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 911360 bytes."),
        RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 911360 bytes."),
        MemoryError(),
    ],
)
def test_every_systems_way_to_say_it_halves_the_batch(error):
    def small_only(inputs):
        if len(inputs) > 2:
            raise error
        return inputs

    network = Network(nn.Identity(), CPU)
    network.forward = small_only
    assert torch.equal(network.predict_frozen(torch.eye(4)).logits, torch.eye(4))


@pytest.fixture
def held():
    """A network that learns runs out of memory, really, at its last layer. Refers weakly to its layers and graph."""
    references = []

    def starve(layer, given, made):
        if isinstance(made, torch.Tensor) and made.requires_grad and len(made) > 4:
            references.extend(map(weakref.ref, (layer, made)))
            if isinstance(layer, nn.Linear):
                torch.empty(2**60, dtype=torch.uint8)

    gc.disable()
    with nn.modules.module.register_module_forward_hook(starve), patch.dict(ADAPTERS):
        eacp.register_adapter("mine")(lambda model: model.requires_grad_())
        yield references
    gc.enable()


@pytest.mark.parametrize("adapter", ["tent", "eata", "mine"])
def test_a_kept_error_keeps_nothing_of_a_predictors_pass(held, make_network, adapter):
    inputs, labels = torch.rand(24, 3, 24, 48), torch.arange(24) % 10
    predictor = eacp.Predictor(make_network(), f"{adapter}+splitcp")
    held.clear()
    with pytest.raises(eacp.EacpError, match="Out of memory while adapting on batches of 24") as kept:
        predictor.calibrate(inputs, labels).predict(inputs)
    assert kept.value.__traceback__
    assert {reference() for reference in held} == {None}


def test_nor_of_a_cached_one_and_the_next_pass_works(held, model_name, make_photos, tmp_path):
    photos = DataSource("photos", str(make_photos(tmp_path / "photos", 8))).read(TableSettings())
    subject = (ModelRef.fetch("net", model_name), DataRef.of(photos.with_digests()), "fp32")
    held.clear()
    with pytest.raises(eacp.EacpError, match="Out of memory while adapting on batches of 8") as kept:
        cache_pass(Pass(*subject, 8, adapter="tent"), CPU)
    assert kept.value.__traceback__
    assert {reference() for reference in held} == {None}
    assert cache_pass(Pass(*subject, 4, adapter="tent"), CPU).rows_computed == 8

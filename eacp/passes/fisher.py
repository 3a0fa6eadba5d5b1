"""The Fisher information that eata needs, worked out once for a model and its clean data."""

from collections.abc import Callable, Iterator

from torch import Tensor

from eacp.adaptation.eata import estimate_fisher
from eacp.data.imageset import ImageSet
from eacp.models.hardware import Hardware
from eacp.models.loading import load_batches
from eacp.models.network import Network
from eacp.passes.plan import Pass
from eacp.progress import Progress
from eacp.store.index import index_folder
from eacp.store.states import State, read_state, write_state


def find_fisher(plan: Pass, clean: ImageSet, hardware: Hardware, progress: Progress) -> State:
    path = index_folder(shared=True) / f"{plan.fisher_key(clean)}.safetensors"
    if (fisher := read_state(path)) is None:
        card, rows = plan.model.card(), plan.fisher_rows(clean)
        batches = load_batches(clean, plan.batches(rows), card.preprocessing, hardware)
        with progress(f"{plan.model.name}: Fisher information on {clean.name}", len(rows), 0) as advance:
            network = Network(card.load(), hardware, features=False)
            fisher = estimate_fisher(network, _counted(batches, advance), plan.resolved_settings(clean).blend)
        write_state(path, fisher)
    return fisher


def _counted(batches: Iterator[Tensor], advance: Callable[[int], None]) -> Iterator[Tensor]:
    for inputs in batches:
        yield inputs
        advance(len(inputs))

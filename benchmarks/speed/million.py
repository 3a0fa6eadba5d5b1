"""Every rule that needs only logits, on 1,000,000 × 1,000 of them in the cache. One run, with 8 GB of disk."""

import json
import sys
from pathlib import Path

from measuring import run, scratch

SIZES = {"calibration": 25_000, "test": 1_000_000}
SHARD_ROWS = 4096


def fill_cache(folder: Path) -> None:
    """Entries as a pass leaves them, though no images lie behind them."""
    import numpy as np

    from eacp.data.imageset import ImageSet
    from eacp.inference.cached.references import DataRef, ModelRef
    from eacp.store.entry import Entry
    from eacp.store.shards import Shard, ShardRows, write_shard
    from synthetic import draw
    from tiny import save_network

    references = {"model": vars(ModelRef.fetch("net", save_network(folder, 1000)))}
    for (name, size), spread in zip(SIZES.items(), (5, 4), strict=True):
        ids, digests, labels = [f"{row:07}.jpg" for row in range(size)], [f"{row:064x}" for row in range(size)], []
        for index, start in enumerate(range(0, size, SHARD_ROWS)):
            rows = slice(start, start + SHARD_ROWS)
            logits, drawn = draw(len(ids[rows]), size + index, spread)
            shard = Shard(ShardRows(ids[rows], digests[rows], drawn.tolist()), {})
            write_shard(Entry(name).shard_path(index), shard, logits, np.empty((len(logits), 0), np.float32))
            labels += map(str, drawn)
        references[name] = vars(DataRef.of(ImageSet(name, str(folder), ids, labels, digests=digests)))
    (folder / "references.json").write_text(json.dumps(references))


def evaluate(folder: Path) -> None:
    """The flow's evaluate task."""
    from eacp.conformal.rules import RULES
    from eacp.conformal.rules.base import RuleSettings
    from eacp.experiment.measures.cells import evaluate_pass
    from eacp.experiment.measures.studies import Request
    from eacp.inference.cached.passes import CachedPass, Pass
    from eacp.inference.cached.references import DataRef, ModelRef
    from eacp.models.hardware import keep_freed_memory
    from eacp.predict.calibration_refs import CalibrationPasses

    keep_freed_memory()
    references = json.loads((folder / "references.json").read_text())
    calibration, test = (
        CachedPass(
            Pass(ModelRef(**references["model"]), DataRef(**references[name]), "fp32"), name, -(-size // SHARD_ROWS)
        )
        for name, size in SIZES.items()
    )
    request = Request([name for name in RULES if name not in ("wcp", "certified")], [0.1], RuleSettings(radius=0.01))
    for result in evaluate_pass(test, CalibrationPasses(calibration), request).results:
        print(f"{result.cell.method} covers {result.metrics['coverage']:.3f}")


def plain(folder: Path) -> None:
    """The least that one rule takes: read the cache, and compare a softmax with a threshold."""
    from scipy.special import softmax

    from eacp.store.entry import Entry

    for logits in Entry("test").matrices("logits", -(-SIZES["test"] // SHARD_ROWS)):
        (softmax(logits, axis=1) >= 1e-3).sum(axis=1)


def main() -> None:
    print(__doc__)
    with scratch() as folder:
        run(__file__, "fill", folder)
        one, cost = (run(__file__, step, folder) for step in ("plain", "evaluate"))
    print(", ".join(lines := cost.output.splitlines()))
    print(f"{len(lines)} rules in one process: {cost.seconds:.0f} s, and a peak of {cost.megabytes:,.0f} MB.")
    print(f"That is {cost.seconds / one.seconds:.1f} times one plain reading.")


if __name__ == "__main__":
    steps = {"fill": fill_cache, "plain": plain, "evaluate": evaluate}
    steps[sys.argv[1]](Path(sys.argv[2])) if sys.argv[1:] else main()

"""DistilBERT's texts a second, tokenising included, against transformers' own pipeline at batch 32."""

import csv
import os
import time
from collections.abc import Callable
from functools import partial

from measuring import Cost, alternate, has_bf16, photos, scratch, show

MODEL = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
FILES = {"reviews-kitchen": "text", "intents-users": "sentence"}
ROWS = int(os.environ.get("ROWS", "256"))


def timed(work: Callable[[], object]) -> Cost:
    start = time.perf_counter()
    work()
    return Cost(time.perf_counter() - start, 0)


def main() -> None:
    folder = photos().parent / "text"
    print(__doc__)

    import torch
    from transformers import pipeline

    from eacp.inference.cached.passes import TEXTS_AT_ONCE
    from eacp.inference.cached.references import ModelRef
    from eacp.models.hardware import Hardware, keep_freed_memory
    from eacp.models.network import DTYPES, Network
    from eacp.models.speed.speedups import reduce_matrices

    keep_freed_memory()  # for both sides
    card, rows = ModelRef.fetch(MODEL, f"hf:{MODEL}").card(), []
    tokeniser = card.tokeniser()
    for precision in os.environ.get("PRECISION", "fp32 bf16" if has_bf16() else "fp32").split():
        network = Network(reduce_matrices(card.load(), precision), Hardware("cpu", precision, 0))
        theirs = partial(pipeline("text-classification", MODEL, device="cpu", dtype=DTYPES[precision]), batch_size=32)

        def ours(texts: list[str], network: Network = network) -> None:
            for start in range(0, len(texts), TEXTS_AT_ONCE):
                network.predict_frozen(tokeniser(texts[start : start + TEXTS_AT_ONCE]).ids)

        contenders = {"pipeline": partial(theirs, truncation=True, top_k=None), "eacp": ours}
        for name, column in FILES.items():
            with (folder / f"{name}.csv").open(newline="", encoding="utf-8") as file:
                texts = [row[column] for row in csv.DictReader(file)][:ROWS]
            for work in contenders.values():
                work(texts[:4])
            costs = alternate({side: partial(timed, partial(work, texts)) for side, work in contenders.items()})
            slow, fast = (len(texts) / cost.seconds for cost in costs.values())
            rows.append([name, precision, f"{slow:.0f}", f"{fast:.0f}", f"{fast / slow:.2f}"])
    show(["", "precision", "pipeline", "eacp", "times as fast"], *rows)
    print(f"The first {ROWS} texts of each file, on {torch.get_num_threads()} threads.")


if __name__ == "__main__":
    with scratch():
        main()

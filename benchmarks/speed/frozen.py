"""A frozen network's images a second, against a plain inference_mode loop and this machine's matrix multiplication."""

import sys
import time
from functools import partial

from measuring import alternate, has_bf16, self_timed, show

# The batches of 64 to time. Speed does not depend on the weights' values, so they are random.
MODELS = {"resnet50": 2, "vit_base_patch16_224": 1}
SIDE, PRODUCTS = 2048, 10


def time_network(name: str, how: str) -> None:
    import timm
    import torch

    from eacp.models.hardware import Hardware, keep_freed_memory
    from eacp.models.network import Network
    from eacp.models.speed.speedups import sped_up

    if how == "plain":
        forward = torch.inference_mode()(timm.create_model(name).eval())
    else:
        keep_freed_memory()
        model = sped_up(timm.create_model(name), (224, 224), "cpu", frozen=True)
        forward = Network(model, Hardware("cpu", how, 0)).predict_frozen
    inputs = torch.randn(64, 3, 224, 224)
    forward(inputs[:16])
    start = time.perf_counter()
    for _ in range(MODELS[name]):
        forward(inputs)
    print((time.perf_counter() - start) / (64 * MODELS[name]))


def time_products(name: str, precision: str) -> None:
    """The seconds that one image's multiplications would take at the speed of a large matrix product."""
    import timm
    import torch
    from torch.utils.flop_counter import FlopCounterMode

    with torch.device("meta"), FlopCounterMode(display=False) as counter:
        timm.create_model(name).eval()(torch.empty(1, 3, 224, 224))
    matrix = torch.randn(SIDE, SIDE, dtype=torch.bfloat16 if precision == "bf16" else torch.float32)
    # MKL is slow on some processors, so oneDNN gets a try too.
    routes = (
        partial(torch.mm, matrix, matrix),
        partial(torch.nn.functional.linear, matrix.to_mkldnn(), matrix.to_mkldnn()),
    )
    times = []
    for multiply in routes * PRODUCTS:
        start = time.perf_counter()
        multiply()
        times.append(time.perf_counter() - start)
    print(min(times) * counter.get_total_flops() / (2 * SIDE**3))


def main() -> None:
    print(__doc__)
    precisions, rows = ["fp32", "bf16"][: 1 + has_bf16()], []
    for name in MODELS:
        jobs = [("network", "plain"), *((kind, each) for kind in ("network", "products") for each in precisions)]
        costs = alternate({" ".join(job): partial(self_timed, __file__, job[0], name, job[1]) for job in jobs})
        for precision in precisions:
            plain, ours, peak = (
                1 / costs[k].seconds for k in ("network plain", f"network {precision}", f"products {precision}")
            )
            rows.append([name, precision, f"{plain:.1f}", f"{ours:.1f}", f"{ours / plain:.2f}", f"{ours / peak:.0%}"])
    show(["", "precision", "plain loop", "eacp", "times as fast", "of the peak"], *rows)


if __name__ == "__main__":
    {"network": time_network, "products": time_products}[sys.argv[1]](*sys.argv[2:]) if sys.argv[1:] else main()

"""Tell one set of weights from another, whichever file or wrapper they came in."""

import hashlib

from torch import Tensor, nn


def fingerprint(model: nn.Module) -> str:
    digest = hashlib.sha256()
    for tensor in model.state_dict().values():
        # The whole numbers among them are counters, which change no output.
        if isinstance(tensor, Tensor) and (tensor.is_floating_point() or tensor.is_quantized):
            values = tensor.dequantize() if tensor.is_quantized else tensor.detach().float()
            digest.update(values.to_dense().cpu().contiguous().numpy().tobytes())
    return digest.hexdigest()

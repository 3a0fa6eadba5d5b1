"""The penultimate layer's features, where a file of saved outputs has them too."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.classes.headings import FEATURES, key
from eacp.data.saved.arrays import ARRAY_SUFFIXES, PICKLED, load_arrays
from eacp.data.saved.vectors import read_vectors
from eacp.data.tables.columns import find_named
from eacp.data.tables.formats import open_table
from eacp.errors import InputError, list_some

REMEDY = (
    "Save one vector of numbers for each example, all of one length, computed in fp32. Average a feature map over its "
    "height and width. Or leave them out, and the logits are used instead."
)


def read_features(path: Path, n_rows: int) -> NDArray[Any] | None:
    """A row for each of the file's rows of outputs, as float32 or wider. Features of width 0 count as none."""

    def refusal(fault: str) -> InputError:
        return InputError(f"The features in {path} cannot be used: {fault}.\n{REMEDY}")

    if path.suffix.lower() in ARRAY_SUFFIXES:
        if not (arrays := load_arrays(path, lambda name: key(name) in FEATURES)):
            return None
        features = arrays[name := min(arrays, key=lambda name: FEATURES.index(key(name)))]
        if features is None:
            raise refusal(f"'{name}' {PICKLED}")
        numbers, counting = [*range(n_rows)], " (counted from 0)"
    else:
        table = open_table(path)
        if not (found := [column for name in FEATURES for column in find_named(table.columns, name)]):
            return None
        features, _, faults = read_vectors(found[0], noun="features")
        numbers, counting = table.numbers, ""
        if faults:
            raise refusal(f"row {numbers[min(faults)]} {faults[min(faults)]}")
    if features.shape[1:] == (0,):
        return None
    if features.ndim != 2 or features.dtype.kind not in "fiub":
        raise refusal(f"they are {features.dtype.name} of shape {features.shape}")
    if len(features) != n_rows:
        raise refusal(f"they have {len(features):,} rows, but the outputs {n_rows:,}")
    if len(broken := np.flatnonzero(~np.isfinite(features).all(axis=1))):
        raise refusal(
            f"they are NaN, infinite or empty in {list_some([f'row {numbers[at]}' for at in broken], 3)}{counting}"
        )
    return features.astype(np.promote_types(features.dtype, np.float32), copy=False)

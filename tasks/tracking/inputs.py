"""Data sets, as MLflow lists them among a run's inputs."""

import json

from mlflow.entities import Dataset, DatasetInput, InputTag

from eacp.inference.references import DataRef
from eacp.store.index import key_of

Described = dict[str, str]


def describe_data(data: DataRef) -> Described:
    """The digest follows the rows' content, labels and corruption, and not their place."""
    listing = data.listing()
    rows = sorted(zip(listing.digests, listing.labels or [""] * len(listing), strict=True))
    return {
        "name": data.name[-500:],
        "digest": key_of([rows, listing.corruption, listing.severity])[:8],
        "source_type": "local",
        "source": json.dumps({"uri": listing.root}),
        "profile": json.dumps({"num_rows": len(listing)}),
    }


def as_inputs(by_context: dict[str, Described]) -> list[DatasetInput]:
    return [
        DatasetInput(Dataset(**described), [InputTag("mlflow.data.context", context)])
        for context, described in by_context.items()
    ]

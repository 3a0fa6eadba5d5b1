"""What a result keeps of the classes or groups that had too few labels for a threshold of their own."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from eacp.conformal.classes.names import Name
from eacp.conformal.strata import Division
from eacp.errors import ShortageWarning, list_some
from eacp.experiment.results import Result, shorten

POOLED, UNBOUNDED = "shared_threshold", "no_threshold"
"""Keys of a result's breakdown: for each such class or group, the share of the draws in which it was so."""


@contextmanager
def without_shortage_warnings() -> Iterator[None]:
    """Every draw of labels would bring its own. The run says it once, from what the results keep."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ShortageWarning)
        yield


def with_shortages(result: Result, divisions: list[Division | None], names: Sequence[Name]) -> Result:
    """From the division of each draw of labels, or the only one."""
    if not (divided := [each for each in divisions if each]):
        return result
    counts: dict[str, Counter[str]] = {POOLED: Counter(), UNBOUNDED: Counter()}
    for division in divided:
        for key, members in ((POOLED, division.pooled), (UNBOUNDED, division.unbounded)):
            counts[key].update(str(names[each] if division.by_class else each) for each in members)
    shares = {
        key: {name: count / len(divisions) for name, count in each.most_common()}
        for key, each in counts.items()
        if each
    }
    short = counts[POOLED] + counts[UNBOUNDED]
    listed = list_some([shorten(name, 60) for name, _ in short.most_common()], 20)
    return replace(
        result,
        metrics=result.metrics | {"n_without_own_threshold": short.total() / len(divisions)},
        breakdown=result.breakdown | shares,
        settings=result.settings | ({"without_own_threshold": listed} if listed else {}),
    )

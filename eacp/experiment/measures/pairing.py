"""What a result keeps of its rows, so that its mean set size can be compared with another model's.

Most rules choose one threshold from all test rows, so the rows' sizes are not independent, and their spread understates
the mean's. The rule is therefore run again on random halves of the rows, whose spread is that of fresh test sets (see
``repeats``). A row's id decides which halves it is in, so they are the same for every model, and for every shift that
has the row.
"""

import hashlib
import math
import warnings
from dataclasses import replace
from functools import cached_property
from statistics import fmean

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.outputs import Outputs
from eacp.conformal.predicting import fit_rule, sweep
from eacp.conformal.sets.prediction_sets import PredictionSets
from eacp.data.saved import SavedSet
from eacp.experiment.results import Pairing, RowMatch
from eacp.inference.cached.engine import Opened
from eacp.predict.policy import Policy
from eacp.store.index import key_of

HALVES, FEWEST_ROWS = 48, 20
# Larger data is stood in for by a random part, and the spread scaled down.
MOST_ROWS, MOST_ENTRIES, FEWEST_IN_A_PART = 5000, 2**19, 500


class PairedRows:
    def __init__(self, test: Opened, labels: Ints, match: RowMatch) -> None:
        listing, self._outputs, self._labels = test.listing, test.outputs, labels
        is_saved = isinstance(listing, SavedSet)
        has_ids = match == "id" and not (isinstance(listing, SavedSet) and listing.names_in_file is None)
        if has_ids:
            names = listing.row_names() if is_saved else listing.origins()
        else:
            names = listing.ids if is_saved else [*map(str, range(len(listing)))]
        places = np.arange(len(labels)) if test.outputs.places is None else test.outputs.places
        hashed = b"".join(hashlib.sha256(names[place].encode(errors="replace")).digest()[:16] for place in places)
        keys, self._coins = np.frombuffer(hashed, "<u8").reshape(-1, 2).T
        self._order = np.lexsort((places, keys))
        """Random, and the same for every model."""
        # Models may number their classes differently, so each goes by the first row that has it.
        _, first, classes = np.unique(labels[self._order], return_index=True, return_inverse=True)
        digests = key_of(keys[self._order].tolist()), key_of(first[classes].tolist())
        self._pairing = Pairing("id" if has_ids else "position", *digests)

    def of(self, policy: Policy, sets: PredictionSets) -> Pairing:
        if len(self._labels) < FEWEST_ROWS:
            return self._pairing
        if policy.method.rule.pools_rows is False:
            return self._with_errors(self._errors_of_rows(sets.sizes))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they would be about the halves
            return self._with_errors(self._errors([_mean_size(policy, outputs) for outputs in self._halves]))

    def of_draws(self, budget: int, of_rows: Floats, of_draws: list[float]) -> Pairing:
        """For a mean over draws of labels, which would take too long to repeat on every half. It errs on the wide side.

        As for any U-statistic, the labelled rows give it at most budget / n of one draw's variance. Too few draws add
        theirs, and so do the rows that are measured. The variances are doubled, which bounds any correlation.

        Args:
            of_rows: Each row's mean size over the draws.
            of_draws: Each draw's mean size over the rows.
        """
        if min(len(self._labels), len(of_draws)) < FEWEST_ROWS:
            return self._pairing
        drawn = np.resize(of_draws, HALVES)
        of_labels = (drawn - drawn.mean()) * math.sqrt(budget / len(self._labels) + 1 / len(of_draws))
        return self._with_errors(math.sqrt(2) * (of_labels + self._errors_of_rows(of_rows)))

    def _with_errors(self, errors: Floats) -> Pairing:
        return replace(self._pairing, size_errors=[float(f"{error:.4g}") for error in errors])

    def _errors_of_rows(self, sizes: Floats | Ints) -> Floats:
        return self._errors([float(sizes[self._part[rows]].mean()) for rows in self._rows_of_halves])

    def _errors(self, means: list[float]) -> Floats:
        errors: Floats = (np.array(means) - fmean(means)) * math.sqrt(len(self._part) / len(self._labels))
        return errors

    @cached_property
    def _part(self) -> Ints:
        count = max(min(MOST_ROWS, MOST_ENTRIES // self._outputs.n_classes), FEWEST_IN_A_PART)
        return np.sort(self._order[:count])

    @cached_property
    def _rows_of_halves(self) -> list[Ints]:
        return [np.flatnonzero(self._coins[self._part] >> np.uint64(bit) & np.uint64(1)) for bit in range(HALVES)]

    @cached_property
    def _halves(self) -> list[Outputs]:
        part = self._outputs.take(self._part)
        part.read_chunks = list(part.read_chunks()).copy
        return [part.take(rows) for rows in self._rows_of_halves]


def _mean_size(policy: Policy, outputs: Outputs) -> float:
    select = fit_rule(policy.stats, outputs, policy.method.rule, policy.settings_for(outputs))
    return float(sweep(outputs, [select], None)[1][0])

"""What the rows of a certificate looked like, so that it can tell when later ones have plainly moved on."""

from typing import NamedTuple

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.outputs import Outputs
from eacp.conformal.shift.familiar import FALSE_ALARM_RATE, Familiar, familiar_of
from eacp.conformal.ties import retie

MOST_ROWS, FEWEST_ROWS = 1000, 20
# Many rows would make the slightest change significant. This share of them must have moved.
LEAST_MOVED = 0.1


class Reference(NamedTuple):
    confidence: Floats
    """The top probabilities of a random sample of the rows."""
    predicted: Ints
    """Their top classes."""
    familiar: Familiar | None

    @staticmethod
    def of(outputs: Outputs) -> "Reference":
        rows = np.random.default_rng(0).choice(outputs.n_rows, min(outputs.n_rows, MOST_ROWS), replace=False)
        return Reference(outputs.summary.confidence[rows], outputs.summary.predicted[rows], familiar_of(outputs))

    def find_change(self, outputs: Outputs) -> str | None:
        """How these outputs differ, if plainly. On rows like its own, each of the three signs is a rare false alarm."""
        if min(len(self.confidence), outputs.n_rows) < FEWEST_ROWS:
            return None
        from scipy.stats import chi2_contingency, ks_2samp

        summary = outputs.summary
        tops = np.array(
            [np.bincount(each, minlength=outputs.n_classes) for each in (self.predicted, summary.predicted)]
        )
        # The test needs about five rows in each cell, so the rare classes share one.
        is_common = tops.sum(axis=0) * tops.sum(axis=1).min() >= 5 * tops.sum()
        tops = np.column_stack([tops[:, is_common], tops[:, ~is_common].sum(axis=1)])
        tops = tops[:, tops.sum(axis=0) * tops.sum(axis=1).min() >= 5 * tops.sum()]
        if tops.shape[1] > 1 and tops.any(axis=1).all():
            before, now = tops / tops.sum(axis=1, keepdims=True)
            if np.abs(before - now).sum() / 2 >= LEAST_MOVED and chi2_contingency(tops).pvalue < FALSE_ALARM_RATE:
                return "the model now favours other classes"
        sureness = ks_2samp(*retie(self.confidence, summary.confidence), method="asymp")
        if sureness.statistic >= LEAST_MOVED and sureness.pvalue < FALSE_ALARM_RATE:
            return f"the model is now {'less' if sureness.statistic_sign < 0 else 'more'} sure of itself"
        return "they lie where those did not" if self.familiar and self.familiar.is_left_by(outputs) else None

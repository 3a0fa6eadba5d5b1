"""A calibrated method: outputs in, sets out. Every door uses it, from Calibration.predict to the monitor."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from eacp.adaptation import FROZEN, may_hurt
from eacp.conformal.arrays import Ints
from eacp.conformal.few_labels.decisions import Decisions
from eacp.conformal.few_labels.known import Known
from eacp.conformal.few_labels.triage import Limit, Triage, triage
from eacp.conformal.outputs import Outputs
from eacp.conformal.predicting import certify_for_later, predict_sets
from eacp.conformal.rules import check_strata
from eacp.conformal.rules.base import RuleSettings
from eacp.conformal.rules.split import SPLITCP
from eacp.conformal.sets.prediction_sets import PredictionSets
from eacp.conformal.shift.familiar import Confidences
from eacp.conformal.stats import CalibrationStats
from eacp.conformal.strata import read_groups
from eacp.conformal.tripwire import refuse_predictions
from eacp.errors import InputError, saying_once, warn
from eacp.inference import Engine
from eacp.predict.method import Method
from eacp.predict.window import Window, fewest_rows, in_data_order

Data = TypeVar("Data")
USUAL_ALPHA = 0.1


class Prediction(NamedTuple):
    sets: PredictionSets
    outputs: Outputs
    """The rows that the sets are for, in the sets' order."""
    method: str
    """The one that made the sets, which on too few rows is not the one asked for."""
    frozen: Outputs | None
    """The frozen model's, if it ran."""
    context: Outputs | None
    """The same, after those of the window if they are few: the rows by which to judge a shift."""
    is_small: bool
    """Whether the call had too few rows of its own to adapt on or to judge a shift by."""
    is_judged: bool
    """Whether, with those of the window, it had enough."""
    triage: Triage | None = None
    """If asked for, in the sets' order."""


@dataclass(frozen=True)
class Policy:
    method: Method
    calibration: CalibrationStats
    """The frozen model's, with the adapter's inside if the method needs that."""
    settings: RuleSettings
    said: set[str] = field(default_factory=set, compare=False, repr=False)
    """What small calls have been warned of, which a stream of them hears once."""

    def __post_init__(self) -> None:
        check_strata(self.method.rule, self.settings)

    @property
    def stats(self) -> CalibrationStats:
        """What the rule reads when the method runs in full."""
        adapted = self.calibration.adapted
        return adapted if adapted and self.method.compares_adapted else self.calibration

    def check(self, adapter: dict[str, Any], subject: str, remedy: str) -> None:
        """Refuse a calibration that cannot serve the method, whose adapter has this description."""
        name, adapted = self.method.name, self.calibration.adapted
        if self.calibration.evidence is None and not self.method.rule.can_be_saved(self.settings):
            raise InputError(f"{name} needs more of the calibration data than {subject} holds. {remedy}")
        if not self.method.compares_adapted:
            return
        differences = adapted.origin.adapter_differences(adapter) if adapted else []
        if adapted is None or differences:
            made_with = f"the adapter's {differences[0]}" if differences else "no adapter"
            raise InputError(
                f"{name} compares adapted test outputs with adapted calibration outputs, but {subject} was made with "
                f"{made_with}. Calibrate again with this method and its settings."
            )

    def apply(
        self, outputs: Outputs, labels: Ints | None = None, known: Known | None = None, context: Outputs | None = None
    ) -> PredictionSets:
        """For outputs that came through the method's adapter, taken as one shift however few they are."""
        if known is None and self.stats.certificate:
            self.method.refuse_later_rows()
        sets = predict_sets(self.stats, outputs, self.method.rule, self.settings_for(outputs), labels, known, context)
        # Adapted rows are like no calibration's, as each depends on the others. So the frozen ones are compared.
        if outputs.frozen_confidence is not None:
            sets._confidences = Confidences(self.calibration.scores.confidence, outputs.frozen_confidence)
        return sets

    def certified(self, outputs: Outputs, known: Known) -> "Policy":
        """One that serves later rows like these, of the frozen model, with no further labels."""
        if not self.method.rule.uses_known:
            raise InputError(f"{self.method.name} takes no known labels. Use the method certified.")
        self.method.refuse_later_rows()
        refuse_predictions(self.calibration.scores.accuracy, outputs.summary_in_order(), known)
        return replace(self, calibration=certify_for_later(self.calibration, outputs, known, self.settings))

    def decide(
        self,
        outputs: Outputs,
        frozen: Outputs | None,
        limit: Limit,
        known: Known | None = None,
        context: Outputs | None = None,
    ) -> Triage:
        """In the order of ``outputs``. Without labels of their own, only frozen rows are like the calibration's."""
        if known is not None:
            return triage(self.calibration, outputs, limit, known, self.settings.seed)
        if frozen is None:
            raise TypeError("without known labels, the frozen outputs are needed")
        found = triage(self.calibration, frozen, limit, seed=self.settings.seed, context=context)
        return found.take(frozen.data_order()[np.argsort(outputs.data_order())])

    def decisions(self, outputs: Outputs, limit: Limit, known: Known | None, index: Any) -> Decisions:
        """For a Python caller. The reviewer's sets wait until they are asked for, if there is room for a copy."""
        origin, own = self.calibration.origin, outputs.own_copy()
        if own:
            own.groups, own.places, own.origin = outputs.groups, outputs.places, outputs.origin

        def make_sets() -> PredictionSets:
            return self.apply(own or outputs, known=known)._for_caller(origin.class_names, index)

        return Decisions(self.decide(outputs, outputs, limit, known), origin, make_sets if own else make_sets())

    def settings_for(self, outputs: Outputs) -> RuleSettings:
        return replace(self.settings, batch_size=outputs.batch_size) if outputs.batch_size else self.settings

    def run(
        self, engine: Engine[Data], data: Data, adapter: str, *, with_frozen: bool = False, groups: Any = None
    ) -> dict[str, Outputs]:
        """The engine's outputs, with a warning if the adapter has probably hurt."""
        found = engine.run(data, [FROZEN, adapter] if with_frozen and adapter != FROZEN else [adapter])
        give_groups(found.values(), groups)
        if with_frozen and adapter != FROZEN:
            confidence = found[FROZEN].summary_in_order().confidence
            found[adapter].frozen_confidence = confidence[np.argsort(found[adapter].data_order())]
        frozen = found.get(FROZEN) or found[adapter].frozen_sample
        if may_hurt(adapter) and frozen:
            from eacp.predict.harm import REMEDY, find_harm  # a third of a second that `import eacp` should not pay

            if harm := find_harm(frozen, found[adapter], self.calibration):
                warn(f"{harm.describe(f'Adapting with {adapter}')} {REMEDY}")
        return found

    def predict(
        self,
        engine: Engine[Data],
        data: Data,
        window: Window | None = None,
        *,
        lot: int = 0,
        with_frozen: bool = False,
        known: Known | None = None,
        limit: Limit | None = None,
        groups: Any = None,
    ) -> Prediction:
        """With too few rows the model stays frozen, and a rule that pools rows looks at the window or gives way.

        Args:
            lot: Differs between small calls that share no window, or a rule would draw one lot for every single row.
            with_frozen: Whether to run the frozen model beside an adapter, for p-values and the signs of shift.
            known: Labels of a few rows, by their place in the data.
            limit: On the errors among accepted predictions, to decide which to accept.
            groups: Each row's, in the data's order, where the engine does not know them.
        """
        method, fewest = self.method, fewest_rows(self.calibration.alpha)
        is_small = (window is None or window.size > 0) and not engine.has_rows(data, fewest)
        adapter = FROZEN if is_small else method.adapter
        with_frozen = with_frozen or (limit is not None and known is None)
        found = self.run(engine, data, adapter, with_frozen=with_frozen, groups=groups)
        frozen = context = found.get(FROZEN)
        # Rows of another width are refused below, and must not get into the window first.
        if frozen and window and window.size and frozen.n_classes == self.calibration.n_classes:
            frozen = found[FROZEN] = in_data_order(frozen)
            context, lot = window.extend(frozen, fewest), lot + window.small_calls
            window.small_calls += is_small

        outputs = found[adapter]
        if known is not None:
            refuse_predictions(self.calibration.scores.accuracy, outputs.summary_in_order(), known)
        judged = context if context and adapter == FROZEN and method.rule.pools_rows is not False else outputs
        with saying_once(self.said if outputs.n_rows < fewest else None):
            if is_small:
                # splitcp keeps its promise on one row.
                rule = SPLITCP if method.rule.pools_rows and judged.n_rows < fewest else method.rule
                settings = replace(self.settings, quantile_over="test_set", seed=self.settings.seed + lot)
                sets = predict_sets(self.calibration, judged, rule, settings, known=known, context=context)
                name = method.name if rule is method.rule and not method.adapts else rule.name
            else:
                sets, name = self.apply(judged, known=known, context=context), method.name
            decided = self.decide(outputs, frozen, limit, known, context) if limit else None
        is_judged = (context or outputs).n_rows >= fewest
        return Prediction(sets._last(outputs.n_rows), outputs, name, frozen, context, is_small, is_judged, decided)


def give_groups(passes: Collection[Outputs], groups: Any) -> None:
    """To passes over the same data, from a caller's groups in the data's order."""
    if groups is not None:
        named = read_groups(groups, next(iter(passes)).n_rows)
        for outputs in passes:
            outputs.groups = named[np.argsort(outputs.data_order())]


def refuse_unsavable(method: Method, settings: RuleSettings, *, as_file: bool) -> None:
    """A saved predictor keeps an adapter's Fisher information, which a calibration file does not."""
    if not method.rule.can_be_saved(settings) or (as_file and method.needs_fisher):
        raise InputError(
            f"{method.name} needs more of the calibration data than a saved calibration holds. Save one for a method "
            f"such as auto, or give {method.name} the calibration data itself."
        )

"""What a Predictor keeps between calls, and how one call goes through its policy."""

import threading
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from eacp.adaptation import FROZEN
from eacp.conformal.decisions import Decisions
from eacp.conformal.indexed import by_position, index_of
from eacp.conformal.known import read_known
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.auto import AUTO
from eacp.conformal.rules.base import RuleSettings
from eacp.conformal.rules.certified import CERTIFIED
from eacp.conformal.rules.split import SPLITCP
from eacp.conformal.triage import Limit
from eacp.errors import InputError, warn
from eacp.predict.engines import ModelEngine
from eacp.predict.method import Method
from eacp.predict.policy import Policy, Prediction, Window, fewest_rows


class Turns:
    """A lock that does not keep its owner from being copied or pickled."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type["Turns"], tuple[()]]:
        return Turns, ()


@dataclass
class Calls:
    method: Method
    settings: RuleSettings
    engine: ModelEngine
    window_size: int
    always_shuffles: bool
    policy: Policy | None = None
    is_prepared: bool = False
    turns: Turns = field(default_factory=Turns)
    """Calls share the window, and the hook that takes the model's features."""

    def __post_init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._window, self._small_calls = Window(0, 0), 0
        if self.policy:
            self.policy.said.clear()

    def calibrated(self, groups: Any = None, **changes: Any) -> Policy:
        """For one call: by group if it has groups, and with those of its settings that are not None."""
        call = self.engine.calibrate_call
        if self.policy is None:
            raise InputError(f"This Predictor has no calibration yet. Call {call} first.")
        if self.method.needs_fisher and self.engine.fisher is None:
            raise InputError(f"{self.method.adapter} learns from the calibration inputs. Call {call} first.")
        chosen = {name: value for name, value in changes.items() if value is not None}
        chosen |= {} if groups is None else {"by_group": True}
        return replace(self.policy, settings=replace(self.settings, **chosen))

    def predict(
        self, policy: Policy, data: Any, *, groups: Any = None, p_values: bool = False, limit: Limit | None = None
    ) -> Prediction:
        """Without labels."""
        with self.turns:
            method, rows = policy.method, self.prepared(data)
            if not self.window_size:
                return policy.predict_whole(self.engine, rows, groups=groups, with_p_values=p_values, limit=limit)

            fewest, window = fewest_rows(policy.calibration.alpha), self._window
            window.size, window.tops_up_below = max(self.window_size, fewest), fewest
            found = policy.predict(
                self.engine, rows, window, lot=self._small_calls, with_p_values=p_values, limit=limit, groups=groups
            )
            is_first_small = found.is_small and not self._small_calls
            self._small_calls += found.is_small
        if is_first_small and method.adapts:
            warn(f"Calls with under {fewest} inputs are too small to adapt on, so they run the frozen model.")
        if is_first_small and method.rule.pools_rows and not found.is_judged:
            warn(f"{method.rule.name} needs {fewest} inputs to judge a shift. Until then, the sets are splitcp's.")
        return found

    def triage(self, data: Any, limit: Limit, known: Any, groups: Any) -> Decisions:
        with self.turns:
            policy, method = self.calibrated(groups), self.method
            origin = policy.calibration.origin
            if known is not None:
                policy = replace(policy, method=replace(method, rule=CERTIFIED))
                outputs, few = self.run_labelled(policy, data, known, groups)
                decided, index = policy.decide(outputs, None, limit, few), index_of(data, outputs.n_rows)
                return Decisions(
                    decided, origin, lambda: policy.apply(outputs, known=few)._for_caller(origin.class_names, index)
                )
            if method.rule.uses_known and not policy.calibration.certificate:
                # It has no sets of its own yet.
                rule, settings = SPLITCP if groups is not None else AUTO, replace(policy.settings, confidence=None)
                policy = replace(policy, method=Method(rule.name, FROZEN, rule), settings=settings)
            found = self.predict(policy, data, groups=groups, limit=limit)
        if found.triage is None:
            raise TypeError("the decisions were asked for")
        index = index_of(data, len(found.sets))
        return Decisions(found.triage, origin, partial(found.sets._for_caller, origin.class_names, index))

    def run_labelled(
        self, policy: Policy, data: Any, known: Any, groups: Any, *, p_values: bool = False
    ) -> tuple[Outputs, Any]:
        """The outputs, and ``known`` by their rows."""
        adapter, origin = self.method.adapter, policy.calibration.origin
        outputs = policy.run(self.engine, self.prepared(data), adapter, with_frozen=p_values, groups=groups)[adapter]
        known = by_position(known, index_of(data, outputs.n_rows))
        reading = (outputs.n_rows, outputs.n_classes, origin.class_names, origin.none_labels)
        return outputs, None if known is None else read_known(known, *reading)

    def prepared(self, data: Any) -> Any:
        rows = self.read(self.engine, data, "sets", shuffle=self.method.adapts or self.always_shuffles)
        if not self.is_prepared:
            self.engine.prepare(rows, self.calibrated().calibration)
            self.is_prepared = True
        return rows

    def read(self, engine: ModelEngine, data: Any, paired_with: str | None, *, shuffle: bool) -> Any:
        return engine.read(data, self.settings.batch_size, self.settings.seed if shuffle else None, paired_with)

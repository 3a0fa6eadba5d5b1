"""What a Predictor keeps between state, and how one call goes through its policy."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from eacp.adaptation import FROZEN
from eacp.conformal.classes.frames import with_columns
from eacp.conformal.classes.pandas_index import aligned, index_of
from eacp.conformal.few_labels.decisions import Decisions
from eacp.conformal.few_labels.triage import Limit
from eacp.conformal.outputs import Outputs
from eacp.conformal.predicting import known_for, measure_shift
from eacp.conformal.purpose import Purpose
from eacp.conformal.rules.auto import AUTO
from eacp.conformal.rules.base import RuleSettings
from eacp.conformal.rules.certified import CERTIFIED
from eacp.conformal.rules.split import SPLITCP
from eacp.conformal.shift.signs import Shift
from eacp.errors import InputError, warn
from eacp.predict.engines import ModelEngine
from eacp.predict.method import Method
from eacp.predict.policy import Policy, Prediction
from eacp.predict.window import Turns, Window, fewest_rows

# With fewer rows, luck alone often gives a sign of shift.
FEWEST_TO_WARN = 64


@dataclass
class PredictorState:
    method: Method
    settings: RuleSettings
    engine: ModelEngine
    window: Window
    chosen: dict[str, Any]
    """The arguments that made the settings."""
    policy: Policy | None = None
    is_prepared: bool = False

    def __post_init__(self) -> None:
        self.reset()

    @property
    def turns(self) -> Turns:
        """Calls share the window, and the hook that takes the model's features."""
        return self.window.turns

    def reset(self) -> None:
        self.window.clear()
        self._shift: Shift | None = None
        self._rows_since_shift, self._is_shift_said = 0, False
        if self.policy:
            self.policy.said.clear()

    def runs_alike(self, method: Method, protocol: str) -> bool:
        """Whether its engine serves that method too."""
        ours = (self.method.adapter, self.method.rule.uses_features, self.chosen["protocol"])
        return ours == (method.adapter, method.rule.uses_features, protocol)

    def take_over(self, other: "PredictorState") -> None:
        """In place, as other threads wait for this one's turns."""
        if other.engine.origin.fingerprint is None or other.method != self.method:
            self.reset()  # the model may have been fitted again since the window was filled
        self.method, self.settings, self.engine, self.chosen = other.method, other.settings, other.engine, other.chosen
        self.policy, self.is_prepared = other.policy, other.is_prepared

    def purpose(self) -> Purpose:
        of_one_call = ("batch_size", "seed", "confidence", "online_score")
        settings = {name: value for name, value in self.chosen.items() if name not in of_one_call}
        sections = {"adaptation": self.engine.options["adaptation"]} if self.method.adapts else {}
        return Purpose(self.method.name, settings, sections)

    def calibrated(self, groups: Any = None, method: Method | None = None, **changes: Any) -> Policy:
        """For one call: by group if it has groups, and with those of its settings that are not None."""
        call = self.engine.calibrate_call
        if self.policy is None:
            raise InputError(f"This Predictor has no calibration yet. Call {call} first.")
        if self.method.needs_fisher and self.engine.fisher is None:
            raise InputError(f"{self.method.adapter} learns from the calibration inputs. Call {call} first.")
        chosen = {name: value for name, value in changes.items() if value is not None}
        chosen |= {} if groups is None else {"by_group": True}
        return replace(self.policy, method=method or self.method, settings=replace(self.settings, **chosen))

    def predict(
        self, policy: Policy, data: Any, *, groups: Any = None, p_values: bool = False, limit: Limit | None = None
    ) -> Prediction:
        """Without labels."""
        with self.turns:
            method, rows, groups = policy.method, self.prepared(data), aligned(groups, index_of(data), "groups")
            found = policy.predict(self.engine, rows, self.window, with_frozen=p_values, limit=limit, groups=groups)
            is_first_small = found.is_small and self.window.small_calls == 1
        fewest = fewest_rows(policy.calibration.alpha)
        if is_first_small and method.adapts:
            warn(f"Calls with under {fewest} inputs are too small to adapt on, so they run the frozen model.")
        if is_first_small and method.rule.pools_rows and not found.is_judged:
            warn(f"{method.rule.name} needs {fewest} inputs to judge a shift. Until then, the sets are splitcp's.")
        return found

    def report_shift(self, policy: Policy, found: Prediction) -> Shift | None:
        """Small calls share one measurement until enough new rows have come, and one warning while the signs last."""
        frozen, fewest = found.context or found.outputs.frozen_sample, fewest_rows(policy.calibration.alpha)
        self._rows_since_shift += len(found.sets)
        if frozen is None or frozen.n_rows < fewest:
            return None
        if self._rows_since_shift >= fewest:
            self._shift, self._rows_since_shift = measure_shift(policy.calibration, frozen), 0
            was_said = self._is_shift_said and found.is_small
            self._is_shift_said = self._shift.has_signs and frozen.n_rows >= FEWEST_TO_WARN
            # A certificate was made for a shift, and says itself when the rows leave it.
            if self._is_shift_said and not (was_said or policy.method.rule.uses_known):
                warn(f"{self._shift} Only labels can show whether these sets hold: audit a sample() of them.")
        return self._shift

    def triage(self, data: Any, limit: Limit, known: Any, groups: Any) -> Decisions:
        with self.turns:
            policy, method = self.calibrated(groups), self.method
            origin = policy.calibration.origin
            if known is not None:
                policy = replace(policy, method=replace(method, rule=CERTIFIED))
                outputs, few = self.run_labelled(policy, data, known, groups)
                return policy.decisions(outputs, limit, few, index_of(data, outputs.n_rows))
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
        adapter, groups = policy.method.adapter, aligned(groups, index_of(data), "groups")
        outputs = policy.run(self.engine, self.prepared(data), adapter, with_frozen=p_values, groups=groups)[adapter]
        return outputs, known_for(policy.calibration, outputs, known, index_of(data, outputs.n_rows))

    def prepared(self, data: Any) -> Any:
        data = with_columns(data, self.policy.calibration.origin.inputs if self.policy else None)
        rows = self.read(self.engine, data, "sets", shuffle=self.method.adapts or self.chosen["protocol"] == "authors")
        if not self.is_prepared:
            self.engine.prepare(rows, self.calibrated().calibration)
            self.is_prepared = True
        return rows

    def read(self, engine: ModelEngine, data: Any, paired_with: str | None, *, shuffle: bool) -> Any:
        return engine.read(data, self.settings.batch_size, self.settings.seed if shuffle else None, paired_with)

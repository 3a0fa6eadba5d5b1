"""The engine for anything with ``predict_proba``: scikit-learn, XGBoost, LightGBM, or a caller's own wrapper."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
from numpy.typing import NDArray

from eacp.adaptation import FROZEN
from eacp.conformal.arrays import to_numpy
from eacp.conformal.classes.frames import Frame, check_classes
from eacp.conformal.classes.names import Name, as_name
from eacp.conformal.origin import Origin
from eacp.conformal.outputs import Outputs, as_outputs
from eacp.conformal.scale import Wording, find_scale, sum_to
from eacp.conformal.stats import CalibrationStats
from eacp.errors import EacpError, InputError, explain
from eacp.inference import NO_INPUTS, ONE_TEXT

PROBE_ROWS, PROBE_TOLERANCE = 4, 1e-4
ONE_TARGET = "A set is for a row with one true class. Fit one classifier for each target, each with its own Predictor."


class Answered(NamedTuple):
    """The caller's inputs, which only the model can read, and its probabilities for them."""

    inputs: Any
    probabilities: NDArray[Any]
    columns: list[Name] | None

    def require_labels(self) -> NoReturn:
        raise InputError("Calibration needs labels. Call calibrate(X, y).")

    def labels(self) -> Any:
        self.require_labels()


class EstimatorEngine:
    """A calibration holds only for the model as it was.

    So an estimator is copied when it gets one. A wrapper may hold a connection, or refer to a model elsewhere, so it is
    not copied but asked again about a few rows.
    """

    calibrate_call = "calibrate(X, y)"
    gives_probabilities = True
    fisher = None

    def __init__(self, model: Any) -> None:
        self._original = self._model = model
        self._name = type(model).__name__
        self._probe: Answered | None = None
        self._scores_each_class: bool | None = None
        self.class_names = self._read_classes()
        self.n_classes = len(self.class_names or ())
        self.options: dict[str, Any] = {}
        self.origin = Origin()

    def renewed(self) -> Self:
        engine = type(self)(self._original)
        if hasattr(self._original, "get_params"):
            with suppress(Exception):  # whatever one of its parts raises
                engine._model = copy.deepcopy(self._original)
        return engine

    def describe_adapter(self, n_classes: int) -> dict[str, Any]:
        return {}

    def read(self, data: Any, batch_size: int, seed: int | None, paired_with: Any) -> Answered:
        """In one call, as only the model knows how its inputs can be cut."""
        if isinstance(data, str | bytes):
            raise InputError(ONE_TEXT)
        data = list(data) if isinstance(data, Iterator) else data
        if (count := _count(data)) == 0:
            raise InputError(NO_INPUTS)
        if self._probe and not self._answers_alike(self._probe):
            raise InputError(
                f"This {self._name} no longer answers as it did, so its calibration does not hold. Calibrate again."
            )
        answered = self._ask(data)
        if count not in (None, len(answered.probabilities)):
            raise InputError(
                f"{self._name} gave {len(answered.probabilities):,} rows of probabilities for {count:,} inputs. "
                "Pass the inputs as at fit: for a model of texts, the column of texts and not its table."
            )
        return answered

    def prepare(self, rows: Answered, calibration: CalibrationStats | None) -> None:
        self.n_classes = rows.probabilities.shape[1]
        if self.class_names is None and rows.columns:
            self.class_names = check_classes(rows.columns)
        if self._model is self._original:
            with suppress(Exception):  # inputs that cannot be cut or copied
                probe = self._ask(copy.deepcopy(getattr(rows.inputs, "iloc", rows.inputs)[:PROBE_ROWS]))
                self._probe = probe if self._answers_alike(probe) else None  # some models draw lots

    def learn_fisher(self, rows: Answered) -> None:
        """There is no adapter to need it."""

    def has_rows(self, data: Answered, count: int) -> bool:
        return len(data.probabilities) >= count

    def run(self, data: Answered, adapters: Sequence[str]) -> dict[str, Outputs]:
        return {FROZEN: as_outputs(data.probabilities, True)}

    def parts_to_save(self) -> NoReturn:
        raise InputError(
            f"A {self._name} could be saved only as a pickle, which eacp neither writes nor reads. Keep the model as "
            "you do now, and call predictor.calibration.save(path). Later, make a Predictor of the model and set its "
            "calibration to eacp.load_calibration(path)."
        )

    def _read_classes(self) -> list[Name] | None:
        if (classes := getattr(self._model, "classes_", None)) is None:
            return None
        if any(np.ndim(each) for each in classes):
            raise InputError(f"This {self._name} predicts {len(classes)} targets at once. {ONE_TARGET}")
        if len(classes) < 2:
            raise InputError(f"This {self._name} was fitted on one class alone. Fit it on rows of every class.")
        return check_classes(classes)

    def _ask(self, data: Any) -> Answered:
        try:
            answer = self._model.predict_proba(data)
        except (EacpError, MemoryError):
            raise
        except Exception as error:
            if type(error).__name__ == "NotFittedError":
                raise InputError(
                    f"This {self._name} is not fitted. Fit it first, on other rows than those for calibration."
                ) from error
            raise InputError(
                f"{self._name}.predict_proba failed ({explain(error)}). Pass the inputs as at fit, a row for each."
            ) from error
        frame = Frame.of(answer) if np.ndim(answer[0] if isinstance(answer, list) and answer else 0) < 2 else None
        if frame is None:
            raise InputError(f"This {self._name} predicts {len(answer)} targets at once. {ONE_TARGET}")
        values = np.array(to_numpy(frame.numbers(), "outputs"))  # a copy, as a wrapper may use its buffer again
        if values.ndim != 2 or values.shape[1] < 2 or (not hasattr(answer, "columns") and frame.names):
            raise InputError(
                f"{self._name}.predict_proba gave the shape {np.shape(answer)}. It must give a row for each input and "
                "a column for each class: for two classes, 1 − p and p."
            )
        return Answered(data, self._in_class_order(self._as_shares(values, data), frame.names), frame.names)

    def _as_shares(self, values: NDArray[Any], data: Any) -> NDArray[Any]:
        if not (finite := np.isfinite(values).all(axis=1)).all():
            raise InputError(
                f"{self._name}.predict_proba gave NaN or infinity for row {finite.argmin()}. Drop the row, or fill in "
                "its missing values."
            )
        if not (is_sound := sum_to(1, values)).all() and not self._gives_one_class(data):
            row = int(is_sound.argmin())
            raise InputError(
                f"{self._name}.predict_proba gave no distribution for row {row}: it sums to {values[row].sum():.3g}, "
                f"and its least entry is {values[row].min():.3g}. Is the model multi-label? {ONE_TARGET} "
                "If each row has one true class, divide each by its sum."
            )
        wording = Wording(f"The outputs of {self._name}.predict_proba", as_logits="give them to eacp.calibrate")
        scale = find_scale(values, True, may_rescale=True, wording=wording)
        return scale._replace(needs_rescaling=scale.needs_rescaling or bool(self._scores_each_class)).apply(values)

    def _gives_one_class(self, data: Any) -> bool:
        """Scores for each class against all the others look like a multi-label model's. Its predictions do not."""
        if self._scores_each_class is None and callable(getattr(self._model, "predict", None)):
            shape = np.shape(self._model.predict(data))
            self._scores_each_class = shape[1:] in ((), (1,))
        return bool(self._scores_each_class)

    def _in_class_order(self, values: NDArray[Any], columns: list[Name] | None) -> NDArray[Any]:
        if not (names := self.class_names):
            return values
        if len(names) != values.shape[1]:
            raise InputError(
                f"{self._name} has {len(names):,} classes, but predict_proba gave {values.shape[1]:,} columns. "
                "List in classes_ one class for each column."
            )
        is_reordered = columns and columns != names and set(columns) == set(names) and columns != [*range(len(names))]
        return values[:, [columns.index(name) for name in names]] if columns and is_reordered else values

    def _answers_alike(self, probe: Answered) -> bool:
        classes = getattr(self._model, "classes_", None)
        if classes is not None and list(map(as_name, classes)) != self.class_names:
            return False
        before, now = probe.probabilities, self._ask(copy.deepcopy(probe.inputs)).probabilities
        return before.shape == now.shape and np.allclose(before, now, rtol=0, atol=PROBE_TOLERANCE)


def _count(data: Any) -> int | None:
    """A sparse matrix has no length, and a dict's is not that of its rows."""
    if shape := getattr(data, "shape", None):
        return shape[0] if isinstance(shape[0], int) else None
    return len(data) if isinstance(data, list) else None

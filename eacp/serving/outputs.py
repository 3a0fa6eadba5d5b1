"""A logged model from any classifier's outputs to sets: its folder, and how it reads a request. It needs no torch."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from eacp.conformal.arrays import Floats, is_tensor, to_numpy
from eacp.conformal.calibration_file import read_calibration, write_calibration
from eacp.conformal.classes.names import TOKEN, Classes, as_name, group, spell
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules import rule_settings
from eacp.conformal.scale import resemble_probabilities, sum_to
from eacp.conformal.strata import Groups
from eacp.errors import InputError
from eacp.plugins import load_plugins
from eacp.predict.method import parse_method
from eacp.predict.policy import Policy
from eacp.predict.window import USUAL_SIZE, Window
from eacp.serving.requests import NO_ROWS, Answer, Extras, as_table, is_list, of_sound_rows

FORMAT_NAME, FORMAT_VERSION = "eacp outputs model", 1
DESCRIPTION_FILE, CALIBRATION_FILE = "outputs-model.json", "calibration.json"
# pandas numbers the repeats of a name, as in 0.5.1.
DECIMAL = re.compile(r"-?\d*(\.\d+|\d[eE][-+]?\d+)[-+.\deE]*")
# The name of a column of lists, beside other columns.
OF_OUTPUTS = re.compile("prob|logit|score|output|softmax|smx", re.IGNORECASE)


def save_outputs_model(
    folder: Path, policy: Policy, settings: dict[str, Any], class_names: list[str], extras: Extras
) -> None:
    """``settings`` are the arguments of ``rule_settings``."""
    description = {
        "format": FORMAT_NAME,
        "version": FORMAT_VERSION,
        "method": policy.method.name,
        "settings": settings,
        "window": USUAL_SIZE,
        "classes": class_names,
        **extras.keys(),
    }
    folder.mkdir()
    (folder / DESCRIPTION_FILE).write_text(json.dumps(description, indent=2) + "\n", encoding="utf-8")
    write_calibration(folder / CALIBRATION_FILE, policy.calibration)


class _Ready:
    """The engine for outputs that have been computed elsewhere."""

    def has_rows(self, data: Outputs, count: int) -> bool:
        return data.n_rows >= count

    def run(self, data: Outputs, adapters: Sequence[str]) -> dict[str, Outputs]:
        return dict.fromkeys(adapters, data)


class ServedOutputs:
    def __init__(self, folder: Path) -> None:
        method, settings, window, self.class_names, self.extras = _read_description(folder)
        calibration = read_calibration(folder / CALIBRATION_FILE)
        if len(self.class_names) != calibration.n_classes:
            raise _damaged(folder)
        load_plugins()
        self.policy = Policy(parse_method(method), calibration, rule_settings(**settings))
        self._classes = Classes.of(calibration.n_classes, calibration.origin.class_names)
        self._window = Window(max(window, 1))

    def answer(self, request: Any, groups: Groups | None) -> Answer:
        calibration, settings = self.policy.calibration, self.policy.settings
        values, faults = self._read(request)
        if not len(values := values[[fault is None for fault in faults]]):
            return faults, None
        outputs = Outputs([values].copy, len(values), calibration.n_classes, calibration.are_probabilities)
        outputs.groups = of_sound_rows(groups, faults)
        # As for a file of these rows.
        outputs.arrival = np.random.default_rng(settings.seed).permutation(len(values))
        with self._window.turns:
            return faults, self.policy.predict(_Ready(), outputs, self._window, limit=self.extras.limit)

    def _read(self, request: Any) -> tuple[Floats, list[str | None]]:
        are_probabilities, count = self.policy.calibration.are_probabilities, self._classes.count
        rows = [as_numbers(row) for row in self._rows(request)]
        if not rows:
            raise InputError(NO_ROWS)
        fits = np.array([row.shape == (count,) for row in rows])
        values = np.array([row if fit else np.full(count, np.nan) for row, fit in zip(rows, fits, strict=True)])
        most = values.max(axis=1)
        checks = {
            f"This row is not {count:,} numbers. Send one for each class.": ~fits,
            "This row holds NaN, or a value that is missing or no number. Send a number for each class.": np.isnan(
                most
            ),
            "This row's largest value is infinite. Compute it again in fp32.": np.isinf(most),
        }
        if are_probabilities:
            fault = "This row is no distribution. Send probabilities, which are at least 0 and sum to 1, not logits."
            checks[fault] = ~sum_to(1, values)
        else:
            fault = (
                "This row looks like probabilities, but logits were calibrated. Send the logits, or the probabilities' "
                "logarithms. If these are logits, subtract the largest from each, which changes no set."
            )
            checks[fault] = resemble_probabilities(values)
        failed, wording = np.column_stack([*checks.values()]), [*checks]
        return values, [wording[row.argmax()] if row.any() else None for row in failed]

    def _rows(self, request: Any) -> Sequence[Any]:
        """With the classes in the calibration's order."""
        if (table := as_table(request)) is None:
            rows = to_numpy(request, "outputs") if is_tensor(request) else request
            if not isinstance(rows, list | tuple | np.ndarray) or getattr(rows, "ndim", 1) == 0:
                raise InputError(f"The request is a {type(request).__name__}. Send a table or an array of outputs.")
            return [rows] if len(rows) and not any(map(is_list, rows)) else list(rows)
        names = [spell(as_name(name)) for name in table.columns]
        if numbers := [name for name in names if DECIMAL.fullmatch(name) and not self._classes.matches(name)]:
            raise InputError(
                f"The request has a column '{numbers[0]}', so its first row was taken for names. Add a header."
            )
        lists = [cells for name, cells in table.items() if OF_OUTPUTS.search(str(name)) and any(map(is_list, cells))]
        if len(lists) == 1 or (len(names) == 1 and not self._classes.matches(names[0])):
            return list(lists[0] if lists else table.iloc[:, 0])
        kept = self._class_columns(names)
        by_name = self.policy.calibration.origin.model is None
        order = self._classes.columns_in([names[i] for i in kept], "the request", "the calibration", by_name=by_name)
        return list(table.iloc[:, [kept[i] for i in order] if order else kept].to_numpy())

    def _class_columns(self, names: list[str]) -> list[int]:
        """Without an id and the like. By their names alone, as the values of one row, or of a faulty one, could lie."""
        everything, count = list(range(len(names))), self._classes.count
        if len(names) <= count:
            return everything
        known = Classes(count, self._classes.names or self.class_names)
        if len(named := [place for place, name in enumerate(names) if known.matches(name)]) == count:
            return named
        tokens = [TOKEN.findall(name) or [""] for name in names]
        for end in (0, -1):  # as in prob_cat and cat_score
            families = group([(each[end].casefold(), place) for place, each in enumerate(tokens)])
            if len(whole := [places for places in families.values() if len(places) == count]) == 1:
                return whole[0]
        return everything


def as_numbers(cells: Any) -> Floats:
    """NaN for what is no number. One word in a column of CSV or JSON turns all its numbers into text."""
    with suppress(TypeError, ValueError, OverflowError):
        return np.asarray(cells, np.float64)
    return np.asarray(np.frompyfunc(_as_number, 1, 1)(np.array(cells, object)), np.float64)


def _as_number(cell: Any) -> float:
    with suppress(TypeError, ValueError, OverflowError):
        return float(cell)
    return np.nan


def _read_description(folder: Path) -> tuple[str, dict[str, Any], int, list[str], Extras]:
    try:
        saved = json.loads((folder / DESCRIPTION_FILE).read_bytes())
        if saved["format"] != FORMAT_NAME:
            raise ValueError(saved["format"])
        if (version := int(saved["version"])) <= FORMAT_VERSION:
            settings, names = dict(saved["settings"]), [*map(str, saved["classes"])]
            return str(saved["method"]), settings, int(saved["window"]), names, Extras.read(saved, settings)
    except (OSError, ValueError, KeyError, TypeError, OverflowError) as error:
        raise _damaged(folder) from error
    raise InputError(f"{folder} was logged by a newer eacp (format {version}). Upgrade eacp to read it.")


def _damaged(folder: Path) -> InputError:
    return InputError(f"{folder / DESCRIPTION_FILE} is damaged. Log the model again.")

"""All that is wrong with a submitted form, by its fields. One mistake a run would cost a run for each."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from eacp.data.schemas import Schema, describe_problem, keys_of
from eacp.data.schemas import given as without_empty
from eacp.errors import InputError, suggest_path
from eacp.experiment.plan import ExperimentPlan
from eacp.experiment.schema import Experiment
from eacp.predict.plan import Mistake
from eacp.predict.prediction_plan import PredictionPlan
from eacp.predict.settings import PredictionSettings
from flows.forms.fields import title_of, without_blanks

PATHS = ("folder", "sets", "known")


def check_form(schema: type[Schema], given: dict[str, Any]) -> dict[str, Any]:
    values, mistakes, checked = without_blanks(given), [], {}
    try:
        checked = dict(schema.model_validate(values))
    except ValidationError as error:
        for problem in error.errors():
            text = "This is missing. Fill it in." if problem["type"] == "missing" else describe_problem(problem)
            # The form does not show the one parameter that holds all its fields.
            keys = [key for key in keys_of(problem) if key not in ("experiment", "settings")]
            mistakes.append(Mistake(".".join(keys), text))
            _clear(values, problem["loc"])
        with suppress(ValidationError):
            checked = dict(schema.model_validate(without_empty(without_blanks(values))))
    if mistakes := mistakes + [mistake for value in checked.values() for mistake in _mistakes_in(value)]:
        raise InputError(by_fields(mistakes))
    return checked


def by_fields(mistakes: list[Mistake]) -> str:
    lines = (f"{', '.join(map(title_of, key.split('.')))}: " * bool(key) + text for key, text in mistakes)
    return "\n".join(dict.fromkeys(lines))


def _clear(values: Any, place: Sequence[str | int]) -> None:
    with suppress(LookupError, TypeError):
        if len(place) > 1 and isinstance(values[place[0]], dict | list):
            _clear(values[place[0]], place[1:])
        else:
            values[place[0]] = None


def _mistakes_in(settings: object) -> list[Mistake]:
    mistakes = ExperimentPlan(settings).mistakes if isinstance(settings, Experiment) else []
    if isinstance(settings, PredictionSettings):
        has_known = hasattr(settings, "known")
        with suppress(InputError):  # the plan names a calibration that cannot be read
            settings = settings.as_calibrated(has_known=has_known, from_form=True)
        mistakes = PredictionPlan.of(settings, getattr(settings, "data", None), has_known=has_known).mistakes
    for key in PATHS:
        if (name := getattr(settings, key, None)) and not _exists(name):
            mistakes.append(Mistake(key, f"There is no {name}. {suggest_path(Path(name).expanduser())}"))
    return mistakes


def _exists(name: str) -> bool:
    with suppress(OSError, ValueError):
        return Path(name).expanduser().exists()
    return False

"""All that is wrong with a submitted form, by its fields. One mistake a run would cost a run for each."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from eacp.data.schemas import Schema, describe_problem, keys_of
from eacp.data.schemas import given as without_empty
from eacp.data.sources import DataSource
from eacp.errors import InputError, suggest_path
from eacp.experiment.schema import Experiment
from eacp.models.cards import check_name
from eacp.models.names import parse_model
from eacp.predict.settings import PredictionSettings
from flows.forms.fields import title_of, without_blanks

Check = tuple[str, Callable[[], object]]
"""A field, and what raises if its value names nothing."""
PATHS = ("folder", "sets", "known")


def check_form(schema: type[Schema], given: dict[str, Any]) -> dict[str, Any]:
    values, lines = without_blanks(given), []
    try:
        checked = dict(schema.model_validate(values))
    except ValidationError as error:
        for problem in error.errors():
            text = "This is missing. Fill it in." if problem["type"] == "missing" else describe_problem(problem)
            lines.append(_line(keys_of(problem), text))
            _clear(values, problem["loc"])
        checked = _what_is_left(schema, values)
    with suppress(InputError):  # the run itself explains a fault that is no one field's
        for key, check in (check for value in checked.values() for check in _checks(value)):
            try:
                check()
            except InputError as error:
                lines.append(_line([key], str(error)))
    if lines:
        raise InputError("\n".join(dict.fromkeys(lines)))
    return checked


def _line(keys: list[str], text: str) -> str:
    """The form does not show the one parameter that holds all its fields."""
    titles = [title_of(key) for key in keys if key not in ("experiment", "settings")]
    return f"{', '.join(titles)}: " * bool(titles) + text


def _clear(values: Any, place: Sequence[str | int]) -> None:
    with suppress(LookupError, TypeError):
        if len(place) > 1 and isinstance(values[place[0]], dict | list):
            _clear(values[place[0]], place[1:])
        else:
            values[place[0]] = None


def _what_is_left(schema: type[Schema], values: dict[str, Any]) -> dict[str, Any]:
    try:
        return dict(schema.model_validate(without_empty(without_blanks(values))))
    except ValidationError:
        return {}


def _checks(settings: object) -> Iterator[Check]:
    for group in settings.groups if isinstance(settings, Experiment) else ():
        yield from (("models", partial(_check_model, group.locate(name))) for name in group.networks)
        # Where a model is a folder, it may be that which is wrong, and not the files in it.
        if not any("/" in group.locate(name) for name in {*group.models} - {*group.networks}):
            yield "calibration", partial(_check_calibration, group.calibration_source)
            yield from (("stream" if group.stream else "shifts", source.check) for source in group.test_sources)
    if isinstance(settings, PredictionSettings):
        if settings.model:
            yield "model", partial(_check_model, settings.model)
        has_model = bool(settings.model)
        calibration = DataSource(settings.calibration).in_run(settings.tables, has_model=has_model)
        yield "calibration", partial(_check_calibration, calibration)
        if data := getattr(settings, "data", None):
            yield "data", DataSource(data, for_prediction=True).in_run(settings.tables, has_model=has_model).check
    yield from ((key, partial(_check_path, name)) for key in PATHS if (name := getattr(settings, key, None)))


def _check_model(name: str) -> None:
    check_name(parse_model(name))


def _check_calibration(source: DataSource) -> None:
    if not source.calibration_file():
        source.check()


def _check_path(name: str) -> None:
    with suppress(OSError, ValueError):
        if Path(name).expanduser().exists():
            return
    raise InputError(f"There is no {name}. {suggest_path(Path(name).expanduser())}")

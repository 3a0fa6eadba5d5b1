"""The flags of the commands that run models, and the settings that they stand for."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Argument, Option

from eacp.errors import InputError, setting

if TYPE_CHECKING:
    from eacp.predict.settings import PredictionSettings

Settings = TypeVar("Settings", bound="PredictionSettings")


def _option(metavar: str, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text)


File = Annotated[
    str | None, Argument(metavar="[EXPERIMENT.yaml | PRESET]", help="An experiment file, or see 'eacp ls presets'.")
]
Models = Annotated[list[str] | None, _option("M", "See 'eacp ls models'; or NAME=FOLDER of saved outputs. Repeatable.")]
CalibrationData = Annotated[
    str | None, _option("DATA", "Labelled data without shift, or a file from 'eacp calibrate'.")
]
Shifts = Annotated[list[str] | None, _option("DATA", "Test data; see 'eacp ls datasets'. Repeatable.")]
Stream = Annotated[str | None, _option("DATA", "In place of shifts: stream imagenet-c, or any images.")]
Schedules = Annotated[list[str] | None, _option("S", "Of a stream, as in '1x20 fog:5x10'. [default: gradual, sudden]")]
Corruptions = Annotated[list[str] | None, _option("NAME", "Of a stream. Repeatable. [default: mixed]")]
Batches = Annotated[int | None, _option("N", "A stream's length. [default: 780]")]
Studies = Annotated[list[str] | None, _option("NAME", "beta, scaling, uncertainty or temperature. Repeatable.")]
Repeats = Annotated[int | None, _option("N", "Calibrate N times on random halves, for error bars.")]
Plugins = Annotated[list[Path] | None, _option("FILE.py", "Adds rules, adapters or data sets. Repeatable.")]
Methods = Annotated[
    list[str] | None,
    _option("NAME", "See 'eacp ls methods'. Repeatable. [default: splitcp, ecp2, eacp2, auto, oracle]"),
]
Alphas = Annotated[list[str] | None, _option("A", "The share of misses allowed. Repeatable. [default: 0.1]")]
MinClassCoverage = Annotated[float | None, _option("C", "Fail if any class's coverage is below this. Needs labels.")]
MinCoverage = Annotated[float | None, _option("C", "Fail if any method's coverage is below this.")]
Cron = Annotated[str | None, _option("TEXT", "When to run, as in '0 3 * * *', while 'eacp up' is running.")]
Timezone = Annotated[str | None, _option("ZONE", "Of --cron, as in Europe/Berlin. [default: this machine's]")]
ScheduleName = Annotated[str | None, _option("NAME", "The schedule's name. [default: the file's or folder's]")]
Limit = Annotated[int | None, _option("N", "Use at most N examples of each data set, at random.")]
Name = Annotated[str | None, _option("TEXT", "The MLflow experiment. [default: eacp]")]
NoneLabels = Annotated[
    list[str] | None, _option("LABEL", "A label that means 'none of these'. Repeatable.", "--none-label")
]
DryRun = Annotated[bool, Option("--dry-run", help="Show what would be downloaded and run, and what is cached.")]
Model = Annotated[str | None, _option("M", "See 'eacp ls models'. Saved outputs need none.")]
Method = Annotated[
    str | None, _option("NAME", "See 'eacp ls methods'. [default: certified if it can be, the calibration's, or auto]")
]
ModelVersion = Annotated[
    str | None, _option("TEXT", "Your name for the model behind saved outputs. A calibration for another is refused.")
]
Known = Annotated[Path | None, _option("FILE", "A sheet from 'eacp audit --sample', filled in, to certify the sets.")]
Confidence = Annotated[float | None, _option("C", "Make the guarantee hold for this very draw of labels, as in 0.95.")]
Alpha = Annotated[str | None, _option("A", "The share of misses allowed. [default: the saved calibration's, or 0.1]")]
JsonFile = Annotated[Path | None, _option("FILE", "Also write the results here, as JSON.", "--json")]


@dataclass
class SharedFlags:
    """Those of run, calibrate, predict and monitor alike."""

    by_class: Annotated[bool, Option("--by-class", help="Give each class a threshold of its own.")] = False
    by_group: Annotated[
        bool, Option("--by-group", help="Give each group of --group-column a threshold of its own.")
    ] = False
    non_empty: Annotated[bool, Option("--non-empty", help="Give an empty set its likeliest class.")] = False
    max_error: Annotated[
        float | None, _option("E", "Accept predictions, at most this share of them wrong; review the rest.")
    ] = None
    error_confidence: Annotated[float | None, _option("C", "With which --max-error holds. [default: 0.9]")] = None
    plugin: Plugins = None
    seed: Annotated[int | None, _option("S", "Chooses the order of the rows. [default: 0]")] = None
    device: Annotated[str | None, _option("D", "auto, cpu, cuda, cuda:1 or mps. [default: auto]")] = None
    precision: Annotated[str | None, _option("P", "auto, fp32, bf16 or fp16. [default: auto]")] = None
    batch_size: Annotated[
        int | None, _option("N", "Rows in a batch, which changes an adapter's result. [default: 64]")
    ] = None
    blend: Annotated[
        float | None, _option("W", "In batch norm, the weight of a batch's statistics. [default: 1; guard: 0.25]")
    ] = None
    beta: Annotated[float | None, _option("B", "The level of ECP's entropy quantile. [default: 1 − α]")] = None
    protocol: Annotated[str | None, _option("NAME", "'authors' follows the authors' code, not their text.")] = None
    assignments: Annotated[
        list[str] | None,
        _option(
            "KEY=VALUE", "Any setting of a method, as in raps.penalty=0.1 or randomise=false. Repeatable.", "--set"
        ),
    ] = None
    file_column: Annotated[
        str | None, _option("NAME", "A table's column of images or ids, if its name is unusual.")
    ] = None
    text_column: Annotated[str | None, _option("NAME", "A table's column of texts. [default: text]")] = None
    label_column: Annotated[str | None, _option("NAME", "A table's column of labels, if its name is unusual.")] = None
    group_column: Annotated[str | None, _option("NAME", "A table's column of groups, such as each row's hospital.")] = (
        None
    )
    none_labels: NoneLabels = None
    outputs: Annotated[str | None, _option("KIND", "What saved outputs hold: logits or probabilities.")] = None
    skip_unreadable: Annotated[
        bool, Option("--skip-unreadable", help="Leave out and list images that cannot be read.")
    ] = False
    allow_chance: Annotated[bool, Option("--allow-chance", help="Go on even if the calibration labels look wrong.")] = (
        False
    )


def with_shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Typer reads a command's flags from its signature, so the shared ones take the place of its ``**shared``."""
    *own, _ = inspect.signature(command).parameters.values()
    flags = [*own, *inspect.signature(SharedFlags).parameters.values()]
    command.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    return command


def settings_from(schema: type[Settings], flags: dict[str, Any]) -> Settings:
    settings = typed_settings(schema, flags).as_calibrated(has_known=bool(flags.get("known")))
    if "confidence" in settings.triage.model_fields_set and settings.triage.max_error is None:
        raise InputError("--error-confidence is the confidence of --max-error. Give that too, or leave it out.")
    return settings


def typed_settings(schema: type[Settings], flags: dict[str, Any]) -> Settings:
    from eacp.data.schemas import given, validate
    from eacp.models.hardware import keep_freed_memory
    from eacp.plugins import add_files

    keep_freed_memory()
    add_files(map(Path, flags["plugin"] or ()))
    values = {name: flags[name] for name in schema.model_fields if name in flags}
    return validate(schema, given(values | method_settings(flags)))


def method_settings(flags: dict[str, Any]) -> dict[str, Any]:
    """The settings that the shared flags stand for."""
    for name, example in (("max_error", 0.1), ("error_confidence", 0.9)):
        if (share := flags.get(name)) is not None and not 0 < share < 1:
            raise InputError(f"{setting(name)} is {share:g}. Use a value between 0 and 1, such as {example}.")
    tables = ("file_column", "text_column", "label_column", "group_column", "outputs")
    switches = ("by_class", "by_group", "non_empty", "skip_unreadable", "allow_chance")
    values: dict[str, Any] = {
        # A switch that is not given must not turn off the file's.
        **{name: flags[name] or None for name in switches},
        **{name: flags[name] for name in ("seed", "device", "precision", "batch_size", "protocol")},
        "triage": {"max_error": flags.get("max_error"), "confidence": flags.get("error_confidence")},
        "none_labels": list(flags["none_labels"] or ()),
        "tables": {name: flags.get(name) for name in tables},
        "adaptation": {"blend": flags["blend"]},
        "ecp": {"beta": flags["beta"]},
    }
    for assignment in flags["assignments"] or ():
        key, _, value = (part.strip() for part in assignment.partition("="))
        section, _, name = key.rpartition(".")
        if not (name and value and isinstance(values.get(section, {}), dict)):
            raise InputError(f"--set takes KEY=VALUE, as in raps.penalty=0.1, not '{assignment}'.")
        (values.setdefault(section, {}) if section else values)[name] = value
    return values

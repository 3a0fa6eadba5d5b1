"""``eacp predict`` and ``eacp calibrate``. Neither starts Prefect."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from eacp.errors import InputError, warn
from flows.cli import options
from flows.cli.command import Verbose, output, reporting
from flows.cli.overwriting import Data, check_output
from tasks.console import progress_bar

if TYPE_CHECKING:
    from eacp.predict.job import Calibrated, SetsTable
    from eacp.predict.settings import PredictionSettings


def predict(
    context: Context,
    data: Annotated[str, Argument(metavar="DATA", help="A folder, an image, a manifest, or saved outputs.")],
    out: Annotated[Path, Option(metavar="FILE", help="Where the sets go: .csv, .parquet or .jsonl.")],
    calibration: options.CalibrationData,
    model: options.Model = None,
    method: options.Method = None,
    alpha: options.Alpha = None,
    plugin: options.Plugins = None,
    seed: options.Seed = None,
    device: options.Device = None,
    precision: options.Precision = None,
    batch_size: options.BatchSize = None,
    blend: options.Blend = None,
    beta: options.Beta = None,
    protocol: options.Protocol = None,
    assignments: options.Sets = None,
    file_column: options.FileColumn = None,
    label_column: options.LabelColumn = None,
    outputs: options.OutputsKind = None,
    skip_unreadable: options.SkipUnreadable = False,
    allow_chance: options.AllowChance = False,
    verbose: Verbose = False,
) -> None:
    """Write a set of classes for each unlabelled image."""
    with reporting(verbose):
        from eacp.data.sources import DataSource
        from eacp.data.tables.columns import NO_COLUMN
        from eacp.predict.job import calibrate_model, predict_data, read_data
        from eacp.predict.sets_file import check_suffix, write_sets
        from eacp.predict.settings import PredictionSettings

        settings = options.settings_from(PredictionSettings, context.params)
        check_suffix(out)
        # No column of this data need be taken for labels, so none is asked about.
        tables = settings.tables.model_copy(update={"label_column": label_column or NO_COLUMN})
        source = DataSource(data, for_prediction=True)
        _check_out(out, settings, (source, tables))
        test = read_data(source, settings.model_copy(update={"tables": tables}))
        calibrated = calibrate_model(settings, [test], progress_bar)
        prediction = predict_data(calibrated, test, progress_bar)
        write_sets(out, prediction.table, calibrated.model.classes().short_names)
        _present(prediction, calibrated, out)


def calibrate(
    context: Context,
    calibration: Annotated[str, Argument(metavar="DATA", help="Labelled data without shift.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="The file to write, for --calibration.")] = None,
    model: options.Model = None,
    method: options.Method = None,
    alpha: options.Alpha = None,
    log_model: Annotated[str | None, Option(metavar="NAME", help="Register it, with the weights, in MLflow.")] = None,
    plugin: options.Plugins = None,
    seed: options.Seed = None,
    device: options.Device = None,
    precision: options.Precision = None,
    batch_size: options.BatchSize = None,
    blend: options.Blend = None,
    beta: options.Beta = None,
    protocol: options.Protocol = None,
    assignments: options.Sets = None,
    file_column: options.FileColumn = None,
    label_column: options.LabelColumn = None,
    outputs: options.OutputsKind = None,
    skip_unreadable: options.SkipUnreadable = False,
    allow_chance: options.AllowChance = False,
    verbose: Verbose = False,
) -> None:
    """Save a calibration as a small file, or as an MLflow model."""
    with reporting(verbose):
        from eacp.conformal.calibration_file import write_calibration
        from eacp.predict.job import calibrate_model
        from eacp.predict.method import parse_method
        from eacp.predict.policy import refuse_unsavable
        from eacp.predict.settings import PredictionSettings

        settings = options.settings_from(PredictionSettings, context.params)
        if out is None and log_model is None:
            raise InputError("There is nowhere to keep the calibration. Add --out FILE or --log-model NAME.")
        if log_model is not None and not (model and re.fullmatch(r"\w[\w. -]*", log_model)):
            raise InputError("--log-model needs a --model, and a name of letters, digits, spaces, dots and dashes.")
        _check_out(out, settings)
        refuse_unsavable(parse_method(settings.method), settings.rule_settings(), as_file=out is not None)
        if settings.rule_changes() and not log_model:
            warn(f"A calibration file holds no rule's settings. Give {min(settings.rule_changes())} where you use it.")
        calibrated = calibrate_model(settings, [], progress_bar)
        whole = calibrated.policy().calibration
        output.print(f"Calibrated on {whole.n:,} examples, for {1 - whole.alpha:.4g} coverage.")
        if out:
            write_calibration(out, whole)
            output.print(f"Use it with: --calibration {out}", soft_wrap=True)
        if log_model:
            from tasks.environment import configure

            configure()
            from tasks.console import without_secrets
            from tasks.tracking.model import log_model as log
            from tasks.tracking.store import tracking_uri

            output.print(f"Logged as {log(calibrated, log_model)} in {without_secrets(tracking_uri())}", soft_wrap=True)


def _check_out(out: Path | None, settings: "PredictionSettings", *tests: Data) -> None:
    from eacp.data.sources import DataSource

    data = [*tests, (DataSource(settings.calibration), settings.tables)]
    check_output("--out", out, data=data, models=filter(None, [settings.model]))


def _present(prediction: "SetsTable", calibrated: "Calibrated", out: Path) -> None:
    from eacp.predict.policy import fewest_rows

    sizes, shift, wanted = prediction.table["size"].to_numpy(), prediction.shift, calibrated.method.name
    count = f"{len(sizes):,} {'set' if len(sizes) == 1 else 'sets'}"
    if prediction.method != wanted:
        warn(
            f"Too few images for {wanted}: it needs {fewest_rows(calibrated.alpha)} to judge a shift, and has "
            f"{len(sizes)}. The sets are plain {prediction.method}'s, which promise coverage only without shift."
        )
    lines = [
        f"Wrote {count} to {out}, by {prediction.method}, aiming at {1 - calibrated.alpha:.4g} coverage.",
        f"Mean size: {sizes.mean():.2f} of {calibrated.model.classes().count:,} classes"
        + (f"; {(sizes == 0).sum():,} empty." if not sizes.all() else "."),
        f"Shift: {shift.strength}. Plain splitcp would cover an estimated {shift.estimated_coverage:.2f} here."
        if shift
        else "Shift: too few images to tell.",
    ]
    output.print("\n".join(lines), soft_wrap=True)

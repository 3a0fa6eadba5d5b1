"""``eacp predict`` and ``eacp calibrate``. Neither starts Prefect."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from eacp.errors import InputError, shell_words
from flows.cli import options
from flows.cli.command import Verbose, reporting, say
from tasks.console import progress_bar


@options.with_shared_flags
def predict(
    context: Context,
    data: Annotated[str, Argument(metavar="DATA", help="A folder, an image, a manifest, texts, or saved outputs.")],
    out: Annotated[Path, Option(metavar="FILE", help="Where the sets go: .csv, .parquet or .jsonl.")],
    calibration: options.CalibrationData,
    model: options.Model = None,
    model_version: options.ModelVersion = None,
    method: options.Method = None,
    alpha: options.Alpha = None,
    known: options.Known = None,
    confidence: options.Confidence = None,
    verbose: Verbose = False,
    **shared: Any,
) -> None:
    """Write a set of classes for each unlabelled row, and with --max-error whether to accept its prediction."""
    with reporting(verbose):
        from eacp.predict.settings import PredictionSettings
        from flows.sets.predicting import make_sets
        from flows.sets.summaries import next_step

        settings = options.settings_from(PredictionSettings, context.params)
        made = make_sets(settings, data, out, known, confidence, progress_bar)
        say(*made.lines, *next_step(made.prediction, out, made.batch))


@options.with_shared_flags
def calibrate(
    context: Context,
    calibration: Annotated[str, Argument(metavar="DATA", help="Labelled data without shift.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="The file to write, for --calibration.")] = None,
    model: options.Model = None,
    model_version: options.ModelVersion = None,
    method: options.Method = None,
    alpha: options.Alpha = None,
    log_model: Annotated[str | None, Option(metavar="NAME", help="Register it in MLflow, with any --model.")] = None,
    certify: Annotated[
        str | None, Option(metavar="DATA", help="The new data that --known labels. Certifies later rows like it.")
    ] = None,
    known: options.Known = None,
    confidence: options.Confidence = None,
    verbose: Verbose = False,
    **shared: Any,
) -> None:
    """Save a calibration as a small file, or as an MLflow model."""
    with reporting(verbose):
        from eacp.predict.cached_prediction import calibrate_model, certify_data
        from eacp.predict.method import parse_method
        from eacp.predict.policy import refuse_unsavable
        from eacp.predict.settings import PredictionSettings
        from flows.sets.predicting import CALIBRATION, as_unlabelled, check_out, read_new, save_calibration
        from flows.sets.summaries import describe_calibration

        settings = options.settings_from(PredictionSettings, context.params)
        if out is None and log_model is None:
            raise InputError("There is nowhere to keep the calibration. Add --out FILE or --log-model NAME.")
        if log_model is not None and not re.fullmatch(r"\w[\w. -]*", log_model):
            raise InputError("--log-model needs a name of letters, digits, spaces, dots and dashes.")
        if (certify is None) != (known is None):
            raise InputError("--certify names new data, and --known the labels of a few of its rows. Give both.")
        chosen = parse_method(settings.method)
        chosen.refuse_later_rows()
        if log_model and chosen.adapts and not settings.model:
            raise InputError(f"{chosen.name} adapts a network. Add its --model, or log a rule alone, such as auto.")
        new = None if certify is None else as_unlabelled(certify, settings)
        check_out("out", out, CALIBRATION, settings, known, new)
        refuse_unsavable(chosen, settings.rule_settings(), as_file=out is not None)
        test, sheet = read_new(new, settings, known) if new else (None, None)
        tests = [test] if test else []
        calibrated = calibrate_model(
            settings, tests, progress_bar, has_known=bool(sheet), confidence=confidence, keeps_groups=not tests
        )
        if test and sheet:
            calibrated = certify_data(calibrated, test, sheet.known(calibrated.model.classes()), progress_bar)
        whole = calibrated.to_save()
        if out:
            save_calibration(out, whole)
        say(*describe_calibration(calibrated))
        if out:
            say(f"Use it with: {shell_words(['--calibration', out])}")
        if log_model:
            from tasks.environment import configure

            configure()
            from tasks.console import without_secrets
            from tasks.tracking.location import tracking_uri
            from tasks.tracking.model import log_model as log

            say(f"Logged as {log(calibrated, log_model)} in {without_secrets(tracking_uri())}")
            if not settings.model:
                kind = "probabilities that sum to 1" if whole.are_probabilities else "logits"
                say(f"It takes rows of {whole.n_classes:,} {kind}.")

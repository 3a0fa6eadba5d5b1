"""A calibrated method as an MLflow model, with its network or for outputs that are computed elsewhere."""

import importlib.metadata
import re
import tempfile
import warnings
from pathlib import Path

import mlflow
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, DataType, Schema
from mlflow.types.schema import AnyType, Array

import eacp
from eacp.models.sources import PACKAGES
from eacp.predict.cached_prediction import Calibrated
from eacp.serving.outputs import save_outputs_model
from eacp.serving.requests import USUAL_GROUP_COLUMN, Extras
from tasks.console import progress_bar
from tasks.tracking.artifacts import client_reaches
from tasks.tracking.location import tracking_uri
from tasks.tracking.store import connect, explaining_failures, find_experiment

EXPERIMENT = "eacp models"
# All that eacp-core requires. It is not listed itself, as its code is in the model.
CORE_REQUIREMENT = re.compile(r"(numpy|scipy)\b")
COLUMN_TYPES: dict[str, DataType | Array] = {
    "size": DataType.long,
    "classes": Array(DataType.string),
    "probabilities": Array(DataType.double),
    "indices": Array(DataType.long),
    "p_value": DataType.double,
    "rule": DataType.string,
    "threshold": DataType.double,
    "error": DataType.string,
}
DECISION_TYPES = {"accepted": DataType.boolean, "prediction": DataType.string, "basis": DataType.string}


def log_model(calibrated: Calibrated, name: str) -> str:
    """Registers a new version under the name, and returns its URI."""
    settings = calibrated.settings
    params = {"model": calibrated.model.name, "calibration": settings.calibration, "method": settings.method}
    group_column = (settings.tables.group_column or USUAL_GROUP_COLUMN) if settings.by_group else None
    extras = Extras(settings.triage.limit(), group_column)
    types = COLUMN_TYPES | (DECISION_TYPES if extras.limit else {})
    answer = Schema([ColSpec(kind, column, required=False) for column, kind in types.items()])
    with tempfile.TemporaryDirectory() as scratch:
        save = _save_network if settings.model else _save_rule
        inputs, requirements = save(calibrated, folder := Path(scratch, "predictor"), extras)
        with explaining_failures(), warnings.catch_warnings():
            # Advice to us, and not to the user. An example would put a row of their data into the model.
            warnings.filterwarnings("ignore", ".*An input example was not provided")
            experiment_id = find_experiment(connect(), EXPERIMENT, client_reaches)
            mlflow.set_tracking_uri(tracking_uri())
            with mlflow.start_run(experiment_id=experiment_id, run_name=name):
                mlflow.log_params(params | {"alpha": calibrated.alpha})
                logged = mlflow.pyfunc.log_model(
                    name="predictor",
                    loader_module="eacp",
                    data_path=str(folder),
                    # The library travels with the model, so no index need have it, and its sets never change.
                    code_paths=list(eacp.__path__),
                    pip_requirements=requirements,
                    signature=ModelSignature(inputs, answer),
                    registered_model_name=name,
                )
    return f"models:/{name}/{logged.registered_model_version}"


def _save_network(calibrated: Calibrated, folder: Path, extras: Extras) -> tuple[Schema | None, list[str]]:
    """It requires what we do, and of the extras only the one that builds this model."""
    from eacp.serving.network import IMAGE_COLUMN, TEXT_COLUMN, save_predictor

    save_predictor(calibrated, folder, extras, progress_bar)
    card = calibrated.model.card()
    extra = PACKAGES[card.source]
    needed = [each.partition(";")[0] for each in _requirements() if ";" not in each or each.startswith(extra)]
    columns = [ColSpec("string", TEXT_COLUMN) if card.reads_text else ColSpec("binary", IMAGE_COLUMN)]
    if extras.group_column:  # named by texts or by numbers
        columns.append(ColSpec(AnyType(), extras.group_column))
    return Schema([*columns]), needed


def _save_rule(calibrated: Calibrated, folder: Path, extras: Extras) -> tuple[Schema | None, list[str]]:
    """Its inputs have no schema: MLflow would enforce one, and so refuse either arrays or named columns."""
    settings = calibrated.settings
    chosen = settings.model_dump(include={"protocol", "seed", "batch_size"}) | settings.rule_changes()
    save_outputs_model(folder, calibrated.policy(), chosen, calibrated.model.classes().short_names, extras)
    return None, list(filter(CORE_REQUIREMENT.match, _requirements()))


def _requirements() -> list[str]:
    """Without the one that an editable install adds."""
    return [each for each in importlib.metadata.requires("eacp") or [] if not each.startswith("editables")]

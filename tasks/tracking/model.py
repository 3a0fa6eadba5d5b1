"""A calibrated predictor as an MLflow model."""

import importlib.metadata
import tempfile
from pathlib import Path

import mlflow
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, Schema

import eacp
from eacp.models.sources import PACKAGES
from eacp.predict.job import Calibrated
from eacp.predict.serving import IMAGE_COLUMN, save_predictor
from tasks.console import progress_bar
from tasks.tracking.store import connect, explaining_failures, find_experiment, tracking_uri

EXPERIMENT = "eacp models"


def log_model(calibrated: Calibrated, name: str) -> str:
    """Registers a new version under the name, and returns its URI."""
    settings = calibrated.settings
    params = {"model": settings.model, "calibration": settings.calibration, "method": settings.method}
    with tempfile.TemporaryDirectory() as scratch:
        save_predictor(calibrated, folder := Path(scratch, "predictor"), progress_bar)
        with explaining_failures():
            experiment_id = find_experiment(connect(), EXPERIMENT)
            mlflow.set_tracking_uri(tracking_uri())
            with mlflow.start_run(experiment_id=experiment_id, run_name=name):
                mlflow.log_params(params | {"alpha": calibrated.alpha})
                logged = mlflow.pyfunc.log_model(
                    name="predictor",
                    loader_module="eacp",
                    data_path=str(folder),
                    # The library travels with the model, so no index need have it, and its sets never change.
                    code_paths=list(eacp.__path__),
                    pip_requirements=_requirements(calibrated.model.card().source),
                    signature=ModelSignature(Schema([ColSpec("binary", IMAGE_COLUMN)])),
                    registered_model_name=name,
                )
    return f"models:/{name}/{logged.registered_model_version}"


def _requirements(source: str) -> list[str]:
    """Ours, and of the extras only the one that builds this model."""
    listed = importlib.metadata.requires("eacp") or ()
    return [each.partition(";")[0] for each in listed if ";" not in each or each.startswith(PACKAGES[source])]

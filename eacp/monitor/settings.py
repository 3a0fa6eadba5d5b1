"""What a monitor watches, and when it warns."""

import os
from pathlib import Path

from pydantic import Field

from eacp.data.folders import find_manifest
from eacp.data.images import find_images
from eacp.data.schemas import Name
from eacp.data.sources import DataSource
from eacp.errors import InputError, setting, suggest_path
from eacp.models.names import anchor_model
from eacp.monitor.table_files import USUAL_SHEET, find_tables
from eacp.predict.prediction_plan import PredictionPlan
from eacp.predict.settings import PredictionSettings


class MonitorSettings(PredictionSettings):
    """Handle a folder's new images or rows, and warn when coverage is probably slipping."""

    folder: Name = Field(description="Where images, or tables of outputs or texts, arrive, at any depth.")
    model: Name | None = Field(None, description="See 'eacp ls models'. Empty: the folder holds saved outputs.")
    level: float | None = Field(
        None, ge=0, le=1, description="Warn when coverage, measured or estimated, is below this. Empty: 1 − α − 0.05."
    )
    step_size: int = Field(256, ge=1, description="The most images or rows that make one point in MLflow.")
    labels: Name | None = Field(None, description="A table of the labels so far. Empty: the folder's labels.csv.")
    sample: int | None = Field(None, ge=1, description="Add so many of each step, at random, to the sheet to label.")
    sheet: Name | None = Field(None, description=f"The sheet to label, a .csv. Empty: the folder's {USUAL_SHEET}.")
    fail_on_alert: bool = Field(False, description="Fail the run on an alert, and for as long as it stands.")
    name: Name = Field("eacp monitor", description="The MLflow experiment to log to.")

    @property
    def path(self) -> Path:
        return Path(self.folder).expanduser().resolve()

    @property
    def sheet_path(self) -> Path:
        return Path(self.sheet).expanduser().absolute() if self.sheet else self.path / USUAL_SHEET

    def labels_table(self) -> Path | None:
        return Path(self.labels).expanduser() if self.labels else find_manifest(self.path)

    def own_files(self) -> set[Path]:
        """Those that may lie in the folder, and are no arrivals."""
        named = filter(None, [self.labels, self.sheet, DataSource(self.calibration).parsed.base])
        return {Path(os.path.realpath(Path(name).expanduser())) for name in named}

    def anchored(self) -> "MonitorSettings":
        """The same from any working directory."""
        paths = {"folder": str(self.path), "model": self.model and anchor_model(self.model, Path())}
        if not DataSource(self.calibration).parsed.part:
            paths["calibration"] = str(Path(self.calibration).expanduser().absolute())
        if self.labels:
            paths["labels"] = str(Path(self.labels).expanduser().absolute())
        if self.sheet:
            paths["sheet"] = str(self.sheet_path)
        return self.model_copy(update=paths)

    def check(self) -> None:
        """Refuse what can be refused before a server starts."""
        PredictionPlan.of(self).require()
        if self.sheet and (self.sheet_path.suffix.lower() != ".csv" or not self.sheet_path.parent.is_dir()):
            remedy = f"Name a .csv file in a folder that exists, with {setting('sheet')}."
            raise InputError(f"Cannot keep a sheet in {self.sheet}. {remedy}")
        if self.labels and not (table := Path(self.labels).expanduser()).parent.is_dir():
            raise InputError(f"There is no file {table}. {suggest_path(table)}")
        path = Path(self.folder).expanduser()
        if not path.is_dir():
            hint = "Name the folder that holds it." if path.exists() else suggest_path(path)
            raise InputError(f"There is no folder {path}. {hint}")
        if not self.model and not find_tables(self.path, self.own_files()) and find_images(path):
            raise InputError(f"{path} holds images, so it needs a model. Add {setting('model')}; see 'eacp ls models'.")

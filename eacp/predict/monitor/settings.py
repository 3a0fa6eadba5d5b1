"""What a monitor watches, and when it warns."""

from pathlib import Path

from pydantic import Field

from eacp.data.schemas import Name
from eacp.data.sources import DataSource
from eacp.errors import InputError, suggest_path
from eacp.models.names import anchor_model, parse_model
from eacp.predict.settings import PredictionSettings


class MonitorSettings(PredictionSettings):
    """Handle a folder's new images, and warn when coverage is probably slipping."""

    folder: Name = Field(description="Where the images arrive, at any depth.")
    model: Name = Field(description="Such as timm:resnet18.a1_in1k; see 'eacp ls models'.")
    level: float | None = Field(
        None, ge=0, le=1, description="Warn when coverage, measured or estimated, is below this. Empty: 1 − α − 0.05."
    )
    step_size: int = Field(256, ge=1, description="The most images that make one point in MLflow.")
    labels: Name | None = Field(None, description="A table of the labels so far. Empty: the folder's labels.csv.")
    name: Name = Field("eacp monitor", description="The MLflow experiment to log to.")

    @property
    def path(self) -> Path:
        return Path(self.folder).expanduser().resolve()

    def anchored(self) -> "MonitorSettings":
        """The same from any working directory."""
        paths = {"folder": str(self.path), "model": anchor_model(self.model, Path())}
        if not DataSource(self.calibration).parsed.part:
            paths["calibration"] = str(Path(self.calibration).expanduser().absolute())
        if self.labels:
            paths["labels"] = str(Path(self.labels).expanduser().absolute())
        return self.model_copy(update=paths)

    def check(self) -> None:
        """Refuse what can be refused before a server starts."""
        parse_model(self.model)
        if not (calibration := DataSource(self.calibration)).calibration_file():
            calibration.check()
        if self.labels and not (table := Path(self.labels).expanduser()).parent.is_dir():
            raise InputError(f"There is no file {table}. {suggest_path(table)}")
        path = Path(self.folder).expanduser()
        if not path.is_dir():
            hint = "Name the folder that holds it." if path.exists() else suggest_path(path)
            raise InputError(f"There is no folder {path}. {hint}")

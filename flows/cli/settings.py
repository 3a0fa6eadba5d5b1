"""The settings that a command's flags stand for."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from eacp.predict.settings import PredictionSettings

Settings = TypeVar("Settings", bound="PredictionSettings")


def settings_from(schema: type[Settings], flags: dict[str, Any]) -> Settings:
    from eacp.data.schemas import given, validate
    from eacp.data.tables.columns import TableSettings
    from eacp.models.hardware import keep_freed_memory
    from eacp.plugins import add_files

    keep_freed_memory()
    add_files(map(Path, flags["plugin"] or ()))
    values = {name: flags[name] for name in schema.model_fields if name in flags}
    values["tables"] = {name: flags[name] for name in TableSettings.model_fields}
    values["adaptation"] = {"blend": flags["blend"]}
    return validate(schema, given(values))

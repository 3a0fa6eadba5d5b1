"""What a user can say of their tables where eacp cannot tell by itself."""

from typing import Literal

from pydantic import Field

from eacp.data.schemas import Schema


class TableSettings(Schema):
    """Manifests and saved outputs."""

    file_column: str | None = Field(None, description="The column of image files, if its name is not a usual one.")
    label_column: str | None = Field(None, description="The column of labels, if its name is not a usual one.")
    outputs: Literal["auto", "logits", "probabilities"] = Field("auto", description="What saved outputs hold.")

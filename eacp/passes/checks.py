"""Whether a model and the data go together, settled before any network runs."""

from eacp.data.labels import class_indices
from eacp.errors import InputError, warn
from eacp.references import DataRef, ModelRef


def check_fit(model: ModelRef, calibration: DataRef, shifts: list[DataRef], *, adapts: bool) -> None:
    card = model.card()
    if adapts and not card.has_norm_layers:
        raise InputError(f"{model.name} has no batch, layer or group norm to adapt. Use methods such as ecp2.")
    for data in dict.fromkeys([calibration, *shifts]):
        images = data.images()
        if class_indices(images, card.classes) is not None:
            continue
        cause = f"{data.name} has no labels"
        if images.labels:
            cause = f"No subfolder of {data.name}, such as '{images.labels[0]}', is a class of {model.name}"
        if data == calibration:
            raise InputError(
                f"{cause}, but calibration needs labels. Add a labels.csv, or name the subfolders after the "
                "model's classes (a model file can list your own)."
            )
        if images.labels:
            warn(f"{cause}, so its images count as unlabelled.")

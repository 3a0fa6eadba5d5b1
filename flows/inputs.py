"""The first part of a flow: get the data and the models, and check that they go together."""

from dataclasses import dataclass

from eacp.errors import EacpError, InputError
from eacp.inference.references import NO_MODEL, DataRef, ModelRef
from eacp.predict.calibrations import SavedCalibration
from flows.download import download_missing
from flows.experiment import Experiment
from flows.floor import refuse_unknowable_floor
from tasks.inputs import check_labels, check_overlap, fetch_data, fetch_model, fingerprint


@dataclass(frozen=True)
class Inputs:
    models: dict[str, ModelRef]
    data: dict[str, DataRef]
    failures: dict[str, str]
    """Why a model or shift could not be downloaded, by its name."""
    saved_calibration: SavedCalibration | None


def gather_inputs(experiment: Experiment) -> Inputs:
    """Bad input stops the run here, but a failed download costs only the cells that need it."""
    sources = experiment.sources
    failures = {}
    if lost := download_missing([piece for source in sources for piece in source.pieces]):
        needs = ((source.name, piece.download()) for source in sources for piece in source.pieces)
        failures = {name: lost[need[0].filename] for name, need in needs if need}
    if experiment.calibration in failures:
        raise EacpError(failures[experiment.calibration])
    data = {source.name: fetch_data(source, experiment.tables) for source in sources if source.name not in failures}
    shifts = [name for name in experiment.shift_names if name in data]

    saved, models = experiment.saved_calibration(), {}
    if not experiment.models:
        models[NO_MODEL] = (
            ModelRef.of(NO_MODEL, saved.classes()) if saved else ModelRef.behind(NO_MODEL, data[experiment.calibration])
        )
    for name in experiment.models:
        try:
            models[name] = fetch_model(name, experiment.locate(name))
        except InputError:
            raise
        except EacpError as error:
            failures[name] = str(error)
    adapters = list(experiment.methods_by_adapter())
    for model in models.values():
        if saved:
            saved.check_model(model, experiment.precision)
        check_labels(model, data.get(experiment.calibration), [data[name] for name in shifts], adapters)
        refuse_unknowable_floor(experiment, [data[name] for name in shifts], model)

    choices = (experiment.limit, experiment.seed, experiment.skip_unreadable, experiment.mask_classes)
    data = {name: fingerprint(listed, *choices) for name, listed in data.items()}
    if not saved:
        check_overlap(data[experiment.calibration], [data[name] for name in shifts])
    return Inputs(models, data, failures, saved)

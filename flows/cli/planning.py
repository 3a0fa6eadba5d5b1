"""What ``--dry-run`` shows."""

from rich.filesize import decimal

from eacp.data.labels import refuse_faults
from eacp.errors import InputError
from flows.cli.reporting import output
from flows.experiment import Experiment
from flows.preflight import preflight


def show_plan(experiment: Experiment) -> None:
    experiment = preflight(experiment)
    for source in experiment.sources:
        if need := source.download():
            state = f"to download, in {need[0].filename} ({decimal(need[0].size or 0)})"
        else:
            listing = source.read(experiment.tables)
            refuse_faults(listing)
            if source.name == experiment.calibration and not listing.labels:
                raise InputError(f"{source.name} has no labels, but calibration needs them. Name labelled data.")
            listing = listing.half(half, experiment.seed) if (half := source.parsed.half) else listing
            count, kind = (
                len(listing.sample(experiment.limit, experiment.seed)),
                "rows" if source.is_saved() else "images",
            )
            state = f"{count:,} {kind}, {'with' if listing.labels else 'without'} labels"
            if listing.labels and listing.labelled_by_folder:
                state += f" if folders such as '{listing.labels[0]}' are the model's classes"
        output.print(f"{source.name}: {state}", soft_wrap=True)

    n_shifts = len(experiment.shifts)
    cells = len(experiment.model_names) * n_shifts * len(experiment.methods) * len(experiment.alphas)
    passes = len(experiment.models) * (1 + n_shifts * len(experiment.methods_by_adapter()))
    work = f"at most {passes:,} passes, on {experiment.device} in {experiment.precision}" if passes else "saved outputs"
    output.print(f"{cells:,} results from {work}.")

"""What ``--dry-run`` shows: what experiments would download and run, found out without doing either."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import product

from rich.filesize import decimal

from eacp.data.download.archive import Archive
from eacp.data.inputs import InputSet
from eacp.data.saved import SavedSet
from eacp.data.selection import keep_apart, narrow
from eacp.errors import NeedsAccountError, list_some
from eacp.experiment.plan import GroupPlan, pin_rows, plan_experiments
from eacp.experiment.schema import Experiment
from eacp.inference.cached.filling import share_cached
from eacp.inference.cached.passes import pass_title
from eacp.inference.cached.references import DataRef
from eacp.models.hardware import warn_of_idle_gpus
from eacp.predict.plan import is_here
from eacp.store.upkeep import survey
from flows.cli.command import output

MOST_LINES = 24
# Experiments that agree on these share their passes.
PASS_SETTINGS = {"protocol", "seed", "limit", "batch_size", "mask_classes", "precision", "adaptation"}

Listings = dict[str, InputSet | SavedSet]
PassName = tuple[str, str, str, str]
"""The model, the adapter, the data and the PASS_SETTINGS."""


def show_plan(experiments: list[Experiment]) -> None:
    plans = plan_experiments(experiments, "dry run", here=True)
    groups, first = [group for plan in plans for group in plan.groups], plans[0]
    if first.runs_networks:
        warn_of_idle_gpus(first.asked.device)
    data: dict[str, str] = {}
    passes: dict[PassName, float] = {}
    for group in groups:
        listings = {
            source.name: opened.listing() if (opened := group.opened(source)) else source.read(group.settings.tables)
            for source in filter(is_here, group.sources)
        }
        data |= _describe_data(group, listings)
        passes |= _cached_shares(group, listings, passes)

    _section("Data that is here", [f"{name}: {state}" for name, state in data.items()])
    _show_downloads(groups)
    new_models = (name for group in groups for name in group.networks if not _has_weights(group, name))
    _section("Weights that eacp has not used here yet, and may download", list(dict.fromkeys(new_models)))
    _section("Passes of a network", list(_pass_lines(passes)))
    n_results = sum(len(group.settings.cells()) for group in groups)
    hardware = f"on {first.experiment.device} in {first.experiment.precision}"
    work = f"{len(passes):,} passes, {_state([*passes.values()])}, {hardware}" if passes else "saved outputs"
    output.print(f"{n_results:,} results from {work}.")


def _describe_data(plan: GroupPlan, listings: Listings) -> Iterator[tuple[str, str]]:
    group = plan.settings
    for source in (source for source in plan.sources if source.name in listings):
        listing = listings[source.name]
        rows, shared = narrow(listing, group.limit, group.seed), 0
        if source in plan.test_sources and (clean := listings.get(group.calibration)):
            rows, shared = keep_apart(rows, narrow(clean, group.limit, group.seed), group.protocol)
        state = f"{len(rows):,} {listing.noun}s, {'with' if listing.labels else 'without'} labels"
        if listing.labels and listing.labelled_by_folder and not all(piece.parsed.part for piece in source.pieces):
            state += f" if folders such as '{listing.labels[0]}' are the model's classes"
        if shared:
            state += f"; {shared:,} {'of them' if group.protocol == 'authors' else 'more'} are calibration data"
        yield plan.prefix + source.name, state


def _show_downloads(groups: list[GroupPlan]) -> None:
    accounts: dict[str, None] = {}
    downloads: dict[Archive, dict[str, None]] = defaultdict(dict)
    for piece in dict.fromkeys(piece for group in groups for piece in group.settings.pieces):
        try:
            if need := piece.download():
                downloads[need[0]][piece.name] = None
        except NeedsAccountError as error:
            accounts[str(error)] = None
    _section("Data that you must get yourself", [line for text in accounts for line in text.splitlines()])
    _section(
        f"Data to download, {decimal(sum(archive.size or 0 for archive in downloads))}",
        [f"{each.filename} ({decimal(each.size or 0)}): {list_some([*names], 2)}" for each, names in downloads.items()],
    )


def _has_weights(plan: GroupPlan, name: str) -> bool:
    return name in plan.models and plan.models[name].card_key is not None


def _cached_shares(plan: GroupPlan, listings: Listings, counted: dict[PassName, float]) -> dict[PassName, float]:
    group, shares = plan.settings, {}

    @cache
    def pin(name: str) -> DataRef | None:
        if name not in listings:
            return None
        rows = pin_rows(listings[name], group)
        if name != group.calibration and (clean := pin(group.calibration)):
            rows, _ = keep_apart(rows, clean.listing(), group.protocol)
        return DataRef.of(rows)

    on_clean = [*product([group.calibration], group.calibration_adapters())] * (not plan.saved)
    pairs = [*on_clean, *product(group.shift_names, group.methods_by_adapter())]
    in_cache = [each.description.recipe["weights"] for each in survey() if each.description]
    variant = group.model_dump_json(include=PASS_SETTINGS)
    for name in plan.networks:
        # Pinning reads every image the first time, so it is done only where the answer may be yes.
        may_be_cached = _has_weights(plan, name) and plan.models[name].card().digests in in_cache
        for data, adapter in pairs:
            if (key := (name, adapter, data, variant)) in counted or isinstance(listings.get(data), SavedSet):
                continue
            shares[key] = 0.0
            if may_be_cached and (rows := pin(data)):
                shares[key] = share_cached(plan.pass_of(plan.models[name], rows, adapter, pin(group.calibration)))
    return shares


def _section(title: str, lines: list[str]) -> None:
    if lines:
        output.print(f"{title}:", style="bold")
        for line in lines if len(lines) <= MOST_LINES else [*lines[:10], f"and {len(lines) - 10:,} more"]:
            output.print(f"  {line}", soft_wrap=True)


def _pass_lines(passes: dict[PassName, float]) -> Iterator[str]:
    if len(passes) > MOST_LINES:
        for model in dict.fromkeys(name[0] for name in passes):
            yield f"{model}: {_state([share for name, share in passes.items() if name[0] == model])}"
        return
    for (model, adapter, data, _), share in passes.items():
        state = {0.0: "to run", 1.0: "cached"}.get(share, f"to resume, {share:.0%} cached")
        yield f"{pass_title(model, adapter, data)}: {state}"


def _state(shares: list[float]) -> str:
    return f"{shares.count(1):,} cached and {len(shares) - shares.count(1):,} to run"

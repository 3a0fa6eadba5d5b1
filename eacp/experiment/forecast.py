"""What experiments would download and run, found out without doing either."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

from eacp.data.download.archive import Archive
from eacp.data.inputs import InputSet
from eacp.data.saved import SavedSet
from eacp.data.selection import choose_rows, keep_apart, narrow
from eacp.data.sources import DataSource
from eacp.data.streams import StreamSource
from eacp.errors import NeedsAccountError
from eacp.experiment.schema import Experiment
from eacp.inference.cached.filling import share_cached
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.models.cards import card_at_hand
from eacp.models.names import parse_model
from eacp.store.upkeep import survey


class PassName(NamedTuple):
    model: str
    adapter: str
    data: str
    variant: str
    """Tells apart the passes of experiments whose settings differ."""


@dataclass
class Forecast:
    data: dict[str, str] = field(default_factory=dict)
    """What each data set that is here holds."""
    downloads: dict[Archive, list[str]] = field(default_factory=dict)
    accounts: list[str] = field(default_factory=list)
    new_models: list[str] = field(default_factory=list)
    passes: dict[PassName, float] = field(default_factory=dict)
    """The share of each that is cached."""
    n_results: int = 0

    def add(self, experiment: Experiment) -> None:
        for group in experiment.groups:
            self.n_results += (
                len(group.model_names) * len(group.shift_names) * len(group.request(group.methods).cells("", ""))
            )
            listings: dict[str, InputSet | SavedSet | None] = {}
            for source in group.sources:  # the calibration comes first
                listings[source.name] = self._look_at(source, group, listings.get(group.calibration))
            self._add_passes(group, listings)

    def _look_at(
        self, source: DataSource | StreamSource, experiment: Experiment, calibration: InputSet | SavedSet | None
    ) -> InputSet | SavedSet | None:
        if [piece for piece in source.pieces if not self._is_here(piece)]:
            return None
        listing = source.read(experiment.tables)
        rows, shared = narrow(listing, experiment.limit, experiment.seed), 0
        if source.name == experiment.calibration and source.name in experiment.shift_names:
            keep_apart(rows, rows, experiment.protocol)
        if calibration:
            rows, shared = keep_apart(rows, narrow(calibration, experiment.limit, experiment.seed), experiment.protocol)
        state = f"{len(rows):,} {listing.noun}s, {'with' if listing.labels else 'without'} labels"
        if listing.labels and listing.labelled_by_folder and not all(piece.parsed.part for piece in source.pieces):
            state += f" if folders such as '{listing.labels[0]}' are the model's classes"
        if shared:
            state += f"; {shared:,} {'of them' if experiment.protocol == 'authors' else 'more'} are calibration data"
        owner = f"{experiment.models[0]}: " if experiment.models and not experiment.networks else ""
        self.data[owner + source.name] = state
        return listing

    def _is_here(self, piece: DataSource) -> bool:
        try:
            need = piece.download()
        except NeedsAccountError as error:
            self.accounts = list(dict.fromkeys([*self.accounts, str(error)]))
            return False
        if need and piece.name not in self.downloads.setdefault(need[0], []):
            self.downloads[need[0]].append(piece.name)
        return need is None

    def _add_passes(self, experiment: Experiment, listings: dict[str, InputSet | SavedSet | None]) -> None:
        pinned: dict[str, DataRef] = {}

        def pin(name: str) -> DataRef | None:
            """Reads every image the first time, so only where the answer may be yes."""
            if name not in pinned and (listing := listings.get(name)):
                choices = {"skip_unreadable": experiment.skip_unreadable, "mask_classes": experiment.mask_classes}
                rows = choose_rows(listing, experiment.limit, experiment.seed, **choices)
                if name != experiment.calibration and (clean := pin(experiment.calibration)):
                    rows, _ = keep_apart(rows, clean.listing(), experiment.protocol)
                pinned[name] = DataRef.of(rows)
            return pinned.get(name)

        recipes = [overview.description.recipe for overview in survey() if overview.description]
        for name in experiment.networks:
            card = card_at_hand(parse_model(experiment.locate(name)))
            if card is None and name not in self.new_models:
                self.new_models.append(name)
            is_in_cache = card and any(recipe["weights"] == card.digests for recipe in recipes)
            for data, adapter in _passes(experiment):
                key = PassName(name, adapter, data, _variant(experiment))
                if key in self.passes or data not in listings or isinstance(listings[data], SavedSet):
                    continue
                self.passes[key] = 0
                if card and is_in_cache and (images := pin(data)):
                    clean = pin(experiment.calibration)
                    plan = experiment.plan(ModelRef.of(name, card.classes, card), images, adapter, clean)
                    self.passes[key] = share_cached(plan)


def _passes(experiment: Experiment) -> Iterator[tuple[str, str]]:
    yield from product([experiment.calibration], experiment.calibration_adapters())
    yield from product(experiment.shift_names, experiment.methods_by_adapter())


def _variant(experiment: Experiment) -> str:
    settings = {"protocol", "seed", "limit", "batch_size", "mask_classes", "precision", "adaptation"}
    return experiment.model_dump_json(include=settings)

"""Bring a pass's cache entry up to date, running the network only for what is missing."""

import logging
from contextlib import closing, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from eacp.adaptation import ADAPTERS
from eacp.atomic import LEFTOVER_PATTERN
from eacp.conformal.classes.names import NO_CLASS
from eacp.data.inputs import InputSet
from eacp.data.listing import class_indices
from eacp.data.progress import Progress, no_progress
from eacp.data.textset import TextSet
from eacp.errors import warn
from eacp.inference.cached.passes import TEXTS_AT_ONCE, CachedPass, Pass
from eacp.inference.cached.reuse import EarlierRows
from eacp.models.hardware import Hardware
from eacp.models.memory import freeing_memory
from eacp.models.preprocessing import Tokenising
from eacp.store.entry import EXACT, Description, Entry
from eacp.store.files import remove
from eacp.store.index import key_of, recall, remember
from eacp.store.shards import Matrix, Shard, ShardRows, read_matrix, read_shard, write_shard
from eacp.store.states import read_state, write_state

if TYPE_CHECKING:
    from eacp.inference.cached.runner import Runner

logger = logging.getLogger(__name__)

# As a share of the largest logit. Two fp32 runs differ by less, and TF32 is further off.
FP32_ROUNDING = 2e-5


class Leg(NamedTuple):
    """One trip through one shard's rows. A pass can resume after any leg."""

    shard: int
    learn: bool
    write: bool


@dataclass(frozen=True)
class _Layout:
    """Which rows belong in which shard of an entry."""

    entry: Entry
    listing: InputSet
    labels: list[int] | None
    shards: list[list[int]]

    def write(self, index: int, logits: Matrix, features: Matrix, counts: dict[str, int]) -> None:
        write_shard(self.entry.shard_path(index), Shard(self._rows(index), counts), logits, features)

    def check(self, index: int) -> dict[str, int] | None:
        """A sound shard's counts, once its ids and labels are today's; None if it must be computed."""
        path, rows = self.entry.shard_path(index), self._rows(index)
        shard = read_shard(path)
        if shard is None or shard.rows.image_digests != rows.image_digests:
            return None
        if shard.rows != rows:
            self.write(index, read_matrix(path, "logits"), read_matrix(path, "features"), shard.counts)
        return shard.counts

    def digests(self, index: int) -> list[str]:
        return [self.listing.digests[row] for row in self.shards[index]]

    def names(self) -> str:
        return key_of([vars(self._rows(index)) for index in range(len(self.shards))])

    def _rows(self, index: int) -> ShardRows:
        rows = self.shards[index]
        return ShardRows(
            self.listing.take(rows).row_names(),
            self.digests(index),
            [self.labels[row] if self.labels and self.labels[row] != NO_CLASS else None for row in rows],
        )


@freeing_memory
def cache_pass(plan: Pass, hardware: Hardware, progress: Progress = no_progress) -> CachedPass:
    if plan.data.is_saved:
        return CachedPass(plan)
    listing, classes = plan.data.inputs(), plan.model.classes()
    recipe, rows = plan.recipe(listing), plan.rows(listing)
    entry, size = Entry(key_of(recipe)), plan.shard_rows(len(rows))
    shards = [rows[start : start + size] for start in range(0, len(rows), size)]
    layout = _Layout(entry, listing, class_indices(listing, classes), shards)
    earlier = EarlierRows(recipe) if plan.is_frozen and listing.is_known_by_digests else None
    with entry.lock():
        is_new = entry.description() is None
        if plan.precision == "fp32":
            if entry.folder.exists() and not (entry.is_known_exact() or _reproduces(plan, hardware, layout, progress)):
                logger.info("%s: the cached outputs may be in TF32, so they are made again", plan)
                remove(entry.folder)
            recipe = recipe | EXACT
        entry.describe(Description(plan.model.name, listing.name, plan.adapter, len(rows), classes.count, size, recipe))
        for leftover in entry.folder.glob(LEFTOVER_PATTERN):
            remove(leftover)
        names, computed = layout.names(), 0
        if (counts := entry.committed_counts(names, len(shards))) is None:
            found = [layout.check(index) for index in range(len(shards))]
            missing = [index for index, counts in enumerate(found) if counts is None]
            if not missing:
                counts = found[-1] or {}
            elif plan.is_frozen:
                counts, computed = {}, _run_frozen(plan, hardware, layout, missing, earlier, progress)
            else:
                counts, computed = _adapt(plan, hardware, layout, missing, progress)
            entry.commit(names, counts)
        if earlier:
            earlier.join(entry, layout.digests(0))
    return CachedPass(plan, entry.key, len(shards), counts, computed, is_new, _report_cuts(plan, listing))


def _reproduces(plan: Pass, hardware: Hardware, layout: _Layout, progress: Progress) -> bool:
    """Whether the start of each sound shard comes out the same in exact fp32. No entry says what device made it."""
    entry, settings = layout.entry, {} if plan.is_frozen else plan.heeded_settings(layout.listing)
    legs = _legs(settings, len(layout.shards))[: None if plan.is_frozen or ADAPTERS[plan.adapter].can_resume else 1]
    trials = {number: leg for number, leg in enumerate(legs) if leg.write and layout.check(leg.shard) is not None}
    if not trials:
        return False
    stretches = [layout.shards[leg.shard][: plan.batch_size] for leg in trials.values()]
    with _start(plan, hardware, layout.listing, stretches, None, progress) as runner:
        for (number, leg), rows in zip(trials.items(), stretches, strict=True):
            if runner.adapter and number:
                if (state := read_state(entry.state_path(number - 1))) is None:
                    return False
                runner.adapter.restore(state)
            exact, _ = runner.run(rows, lambda _: None, learn=leg.learn)
            stored, largest = entry.matrix("logits", leg.shard)[: len(rows)], abs(exact[np.isfinite(exact)]).max()
            if not np.allclose(stored, exact, rtol=0, atol=FP32_ROUNDING * largest):
                return False
    return True


def _report_cuts(plan: Pass, listing: InputSet) -> int | None:
    """The count is kept, so that a run which the cache answers need not load the tokenizer."""
    card = plan.model.card()
    if not (isinstance(listing, TextSet) and isinstance(card.preprocessing, Tokenising)):
        return None
    key, texts = key_of(["texts cut", card.identity(), sorted(listing.digests)]), listing.texts
    if (count := recall(key, shared=True)) is None:
        tokeniser = card.tokeniser()
        count = sum(
            tokeniser(texts[start : start + TEXTS_AT_ONCE]).n_cut for start in range(0, len(texts), TEXTS_AT_ONCE)
        )
        remember(key, count, shared=True)
    if count:
        warn(
            f"{plan.data.name}: {count:,} of {len(texts):,} texts {'was' if count == 1 else 'were'} cut at the limit "
            f"of {card.preprocessing.most_tokens:,} tokens, so {plan.model.name} read only part of each."
        )
    return int(count)


def share_cached(plan: Pass) -> float:
    """How much of a pass the cache holds, judged by which files are there."""
    entry = Entry(key_of(plan.recipe(plan.data.inputs())))
    description = entry.description()
    return len(entry.shard_sizes()) / description.n_shards if description else 0


def _run_frozen(
    plan: Pass, hardware: Hardware, layout: _Layout, missing: list[int], earlier: EarlierRows | None, progress: Progress
) -> int:
    listing = layout.listing
    wanted = {digest for index in missing for digest in layout.digests(index)}
    reused = earlier.find(wanted, layout.entry) if earlier else set()
    stretches = [[row for row in layout.shards[index] if listing.digests[row] not in reused] for index in missing]
    total, to_run = sum(map(len, layout.shards)), sum(map(len, stretches))
    with (
        _start(plan, hardware, listing, stretches, None, progress) if to_run else nullcontext() as runner,
        (progress if to_run else no_progress)(str(plan), total, total - to_run) as advance,
    ):
        for index, rows in zip(missing, stretches, strict=True):
            matrices = runner.run(rows, advance, learn=False) if runner and rows else (None, None)
            logits, features = (
                earlier.merge(layout.digests(index), column, own) if earlier else cast(Matrix, own)
                for column, own in zip(("logits", "features"), matrices, strict=True)
            )
            layout.write(index, logits, features, {})
    return to_run


def _adapt(
    plan: Pass, hardware: Hardware, layout: _Layout, missing: list[int], progress: Progress
) -> tuple[dict[str, int], int]:
    legs, first, state = _legs(plan.heeded_settings(layout.listing), len(layout.shards)), 0, None
    if ADAPTERS[plan.adapter].can_resume:
        # Each leg starts from the state that the one before left, so go back to the last sound state.
        first = next(number for number, leg in enumerate(legs) if leg.write and leg.shard in missing)
        while first > 0 and (state := read_state(layout.entry.state_path(first - 1))) is None:
            first -= 1

    stretches = [layout.shards[leg.shard] for leg in legs[first:]]
    total = sum(len(layout.shards[leg.shard]) for leg in legs)
    with (
        _start(plan, hardware, layout.listing, stretches, state, progress) as runner,
        progress(str(plan), total, total - sum(map(len, stretches))) as advance,
    ):
        for number, rows in enumerate(stretches, first):
            leg = legs[number]
            logits, features = runner.run(rows, advance, learn=leg.learn)
            if runner.adapter:
                write_state(layout.entry.state_path(number), runner.adapter.state())
            if leg.write:
                layout.write(leg.shard, logits, features, runner.counts)
    return runner.counts, sum(len(layout.shards[leg.shard]) for leg in legs[first:] if leg.write)


def _start(*arguments: Any) -> "closing[Runner]":
    from eacp.inference.cached.runner import Runner  # the only part that loads torch and the weights

    return closing(Runner(*arguments))


def _legs(settings: dict[str, Any], n_shards: int) -> list[Leg]:
    if settings.get("predict") == "after_pass":
        return [Leg(shard, learn, not learn) for learn in (True, False) for shard in range(n_shards)]
    return [Leg(shard, learn=True, write=True) for shard in range(n_shards)]

"""Bring a pass's cache entry up to date, running the network only for what is missing."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from eacp.adaptation import ADAPTERS
from eacp.data.imageset import ImageSet
from eacp.data.labels import class_indices
from eacp.models.hardware import Hardware
from eacp.passes.plan import CachedPass, Pass
from eacp.progress import Progress, no_progress
from eacp.store.entry import Description, Entry
from eacp.store.files import LEFTOVER_PATTERN, key_of
from eacp.store.shards import Matrix, Rows, Shard, read_matrix, read_shard, write_shard
from eacp.store.states import read_state, write_state


class Leg(NamedTuple):
    """One trip through one shard's images. A pass can resume after any leg."""

    shard: int
    learn: bool
    write: bool


@dataclass(frozen=True)
class _Layout:
    """Which images belong in which shard of an entry."""

    entry: Entry
    images: ImageSet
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

    def _rows(self, index: int) -> Rows:
        rows = self.shards[index]
        return Rows(
            self.images.take(rows).row_names(),
            [self.images.digests[row] for row in rows],
            [self.labels[row] if self.labels else None for row in rows],
        )


def cache_pass(plan: Pass, hardware: Hardware, progress: Progress = no_progress) -> CachedPass:
    if plan.data.is_saved:
        return CachedPass(plan)
    images, classes = plan.data.images(), plan.model.card().classes
    recipe, rows = plan.recipe(images), plan.rows(images)
    entry = Entry(key_of(recipe))
    with entry.lock():
        size = plan.shard_rows(len(rows))
        entry.describe(Description(plan.model.name, images.name, plan.adapter, len(rows), classes.count, size, recipe))
        for leftover in entry.folder.glob(LEFTOVER_PATTERN):
            leftover.unlink()
        shards = [rows[start : start + size] for start in range(0, len(rows), size)]
        layout = _Layout(entry, images, class_indices(images, classes), shards)
        found = [layout.check(index) for index in range(len(shards))]
        missing = {index for index, counts in enumerate(found) if counts is None}
        if missing:
            counts, computed = _compute(plan, hardware, layout, missing, progress)
        else:
            counts, computed = found[-1] or {}, 0
    return CachedPass(plan, entry.key, len(shards), counts, computed)


def share_cached(plan: Pass) -> float:
    """How much of a pass the cache holds, judged by which files are there."""
    entry = Entry(key_of(plan.recipe(plan.data.images())))
    if (description := entry.description()) is None:
        return 0
    return sum(entry.shard_path(index).exists() for index in range(description.n_shards)) / description.n_shards


def _compute(
    plan: Pass, hardware: Hardware, layout: _Layout, missing: set[int], progress: Progress
) -> tuple[dict[str, int], int]:
    from eacp.passes.running import Runner  # the only part that loads the weights

    legs = _legs(plan, plan.heeded_settings(layout.images), len(layout.shards))
    if plan.is_frozen:
        to_do, state = sorted(missing), None
    elif not ADAPTERS[plan.adapter].can_resume:
        to_do, state = list(range(len(legs))), None
    else:
        # Each leg starts from the state that the one before left, so go back to the last sound state.
        first = next(number for number, leg in enumerate(legs) if leg.write and leg.shard in missing)
        state = None
        while first > 0 and (state := read_state(layout.entry.state_path(first - 1))) is None:
            first -= 1
        to_do = list(range(first, len(legs)))

    stretches = [layout.shards[legs[number].shard] for number in to_do]
    runner = Runner(plan, hardware, layout.images, stretches, state, progress)
    total = sum(len(layout.shards[leg.shard]) for leg in legs)
    with progress(str(plan), total, total - sum(map(len, stretches))) as advance:
        for number, rows in zip(to_do, stretches, strict=True):
            leg = legs[number]
            logits, features = runner.run(rows, advance, learn=leg.learn)
            if runner.adapter:
                write_state(layout.entry.state_path(number), runner.adapter.state())
            if leg.write:
                layout.write(leg.shard, logits, features, runner.counts)
    return runner.counts, sum(len(layout.shards[legs[number].shard]) for number in to_do if legs[number].write)


def _legs(plan: Pass, settings: dict[str, Any], n_shards: int) -> list[Leg]:
    if settings.get("predict") == "after_pass":
        return [Leg(shard, learn, not learn) for learn in (True, False) for shard in range(n_shards)]
    return [Leg(shard, learn=not plan.is_frozen, write=True) for shard in range(n_shards)]

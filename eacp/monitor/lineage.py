"""Which rows of a changed table were seen before.

Equal rows prove little, as a forest gives many. So a row is known by its place in a table that has grown or moved, by
its id, or by neighbours that would hardly recur by chance.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from pathlib import PurePath

from eacp.conformal.classes.names import whole_number
from eacp.labelling.sheet import id_key
from eacp.monitor.roster import Seen, SourceFile

# In bits: what a row tells that has no twin, and what a stretch must tell that could have been found anywhere.
RARE, STRETCH = 16, 40
LONGEST_SEED, LONGEST_OVERLAP, MOST_TWINS_TRIED = 64, 1000, 4
# Rounded outputs are known again within this distance, if so many neighbours lie clearly further apart.
NEAR, CLEARLY_APART, FEWEST_DIFFERENCES = 0.002, 0.02, 8

Found = list[Seen | None]


class Lineage:
    def __init__(self, unchanged: list[SourceFile], others: list[SourceFile], changed: list[SourceFile]) -> None:
        """The others are the earlier state of tables that have changed or gone, whose rows may turn up anywhere."""
        self.others = others
        self.found: dict[SourceFile, Found] = {source: [None] * len(source.rows) for source in changed}
        self.taken = {row.key for source in unchanged for row in source.rows}
        known = {row.key: row.digest for source in [*unchanged, *others] for row in source.rows}
        self.counts = Counter(known.values()) | Counter(row.digest for source in changed for row in source.rows)
        self.total = max(1, self.counts.total())
        self.namesakes = {source.file: source for source in others if not source.is_gone}
        self.by_id: dict[SourceFile, dict[str, Seen]] = {}
        self.twins: dict[tuple[str, int], deque[SourceFile]] = defaultdict(lambda: deque(maxlen=MOST_TWINS_TRIED))
        for source in [*unchanged, *others]:
            self.remember(source)
        self._follow_whole_tables()
        self.seeds = {
            seed: (old, place)
            for old in others
            if any(row.key not in self.taken for row in old.rows)
            for place, seed in self._seeds(old.rows)
            if old.rows[place].key not in self.taken
        }

    def earlier_rows(self, new: SourceFile) -> Found:
        """For each row, what it was seen as, or None if it is new."""
        found = self.found[new]
        ways = (self._follow_ids, self._follow_stretches, self._follow_start, self._follow_end, self._follow_reordered)
        for follow in ways:
            if None in found:
                follow(new, found)
        return found

    def remember(self, source: SourceFile) -> None:
        """Once its rows have their keys, so that a copy of it is known."""
        self.by_id[source] = {_plain_id(row): row for row in source.rows if row.id}
        for name, row in self.by_id[source].items():
            self.twins[name, row.digest].append(source)

    def _follow_whole_tables(self) -> None:
        """Those that have grown, or been renamed, rotated or saved again. The surest pairs come first."""
        starting = defaultdict(list)
        for old in self.others:
            starting[old.rows[0].digest].append(old)
        pairs = []
        for new in filter(lambda source: source.rows, self.found):
            for old in filter(None, dict.fromkeys([*starting[new.rows[0].digest], self.namesakes.get(new.file)])):
                if (places := _places_in(new, old)) and any(signs := self._signs(old, new)):
                    pairs.append((signs, old, new, places))
        for _, old, new, places in sorted(pairs, key=lambda pair: (pair[0], len(pair[3])), reverse=True):
            if not any(self.found[new]):
                self._take(self.found[new], zip(places, old.rows, strict=True))

    def _signs(self, old: SourceFile, new: SourceFile) -> list[bool]:
        # A rename keeps the time and the inode. But a new file often gets the inode of one that was deleted.
        same_time, same_inode = old.stamp[0] == new.stamp[0], old.stamp[3] == new.stamp[3]
        is_rotated = PurePath(new.file).name.startswith(PurePath(old.file).name)
        signs = [same_inode and (same_time or new.stamp[2] > old.stamp[2]), old.file == new.file, same_time, is_rotated]
        return [*(sign and not old.is_gone for sign in signs), self._tells(old.rows) >= RARE]

    def _follow_ids(self, new: SourceFile, found: Found) -> None:
        """Ids mean the same in two tables if the rows that share one all agree."""
        own = {_plain_id(row): place for place, row in reversed(list(enumerate(new.rows))) if row.id}
        twins = [old for name, at in own.items() for old in self.twins.get((name, new.rows[at].digest), ())]
        only_count = all((number := whole_number(name)) is not None and number <= len(own) for name in own)
        for old in filter(None, dict.fromkeys([self.namesakes.get(new.file), *twins])):
            theirs = self.by_id[old]
            pairs = sorted((own[name], theirs[name]) for name in own.keys() & theirs.keys())
            if not _agree([row for _, row in pairs], [new.rows[place] for place, _ in pairs]):
                pairs = [(at, row) for at, row in pairs if row.digest == new.rows[at].digest and not row.is_plain]
                pairs = [(at, row) for at, row in pairs if self.counts[row.digest] <= 2]
            if self._tells([row for _, row in pairs]) >= RARE or any(self._is_fine(row) for _, row in pairs):
                self._take(found, pairs, even_copies=True)
            elif not only_count:
                self._take(found, pairs)

    def _follow_stretches(self, new: SourceFile, found: Found) -> None:
        """As when tables are joined, split or trimmed, or rows are put in between."""
        for start, seed in self._seeds(new.rows) if self.seeds else ():
            if found[start] or seed not in self.seeds:
                continue
            old, at = self.seeds[seed]
            for places in (range(start, len(found)), range(start - 1, -1, -1)):
                self._take_alike(new, found, places, old, at - start)

    def _follow_start(self, new: SourceFile, found: Found) -> None:
        """Of a table that was cut short."""
        if old := self.namesakes.get(new.file):
            pairs = enumerate(zip(old.rows, new.rows, strict=False))
            shared = next((place for place, pair in pairs if not _is_same(*pair)), len(new.rows))
            is_related = any(row.key in self.taken for row in old.rows) and any(found)
            if is_related or self._tells(old.rows[:shared]) >= RARE:
                self._take_alike(new, found, range(shared), old, 0)

    def _follow_end(self, new: SourceFile, found: Found) -> None:
        """Of a table that keeps only its latest rows, where too few are kept to be found as a stretch."""
        if (old := self.namesakes.get(new.file)) and not any(found):
            for shared in range(min(len(old.rows), len(found), LONGEST_OVERLAP), 0, -1):
                if all(map(_is_same, old.rows[-shared:], new.rows)):
                    if self._tells(old.rows[-shared:]) >= RARE:
                        self._take(found, enumerate(old.rows[-shared:]))
                    return

    def _follow_reordered(self, new: SourceFile, found: Found) -> None:
        places = defaultdict(list)
        for place in reversed(range(len(found))):
            if not found[place]:
                places[new.rows[place].digest].append(place)
        for old in self.others:
            free = [row for row in old.rows if row.key not in self.taken]
            single = [row for row in free if self.counts[row.digest] == 1]
            again = [row for row in single if places.get(row.digest)]
            is_namesake = old is self.namesakes.get(new.file)
            digests = Counter(row.digest for row in free)
            is_permuted = len(digests) >= FEWEST_DIFFERENCES and all(
                len(places.get(digest, ())) == count for digest, count in digests.items()
            )
            if not (is_permuted or (len(again) >= max(FEWEST_DIFFERENCES, 0.9 * len(single)))):
                free = [row for row in again if not row.is_plain]
                if not is_namesake and 2 * len(free) <= min(len(old.rows), len(new.rows)):
                    continue
            for row in free:
                if (alike := places.get(row.digest)) and _is_same(row, new.rows[alike[-1]]):
                    self._take(found, [(alike.pop(), row)])

    def _take(self, found: Found, pairs: Iterable[tuple[int, Seen]], *, even_copies: bool = False) -> None:
        barred = {row.key for row in found if row} if even_copies else self.taken
        for place, row in pairs:
            if not found[place] and row.key not in barred:
                found[place] = row
                self.taken.add(row.key)

    def _take_alike(self, new: SourceFile, found: Found, places: range, old: SourceFile, offset: int) -> None:
        for place in places:
            if found[place] or not 0 <= place + offset < len(old.rows):
                return
            if (row := old.rows[place + offset]).key in self.taken or not _is_same(row, new.rows[place]):
                return
            self._take(found, [(place, row)])

    def _is_fine(self, row: Seen) -> bool:
        return not row.is_plain and self.counts[row.digest] <= 2

    def _bits(self, row: Seen) -> float:
        count = self.counts[row.digest]
        return RARE if count == 1 and not row.is_plain else math.log2(self.total / count)

    def _tells(self, rows: Sequence[Seen]) -> float:
        """How unlikely these are to recur by chance. Rows come in bursts, so one like the last tells nothing."""
        return sum(self._bits(rows[place]) for place in _changes(rows))

    def _seeds(self, rows: list[Seen]) -> Iterator[tuple[int, int]]:
        """For each place, a hash of the shortest stretch from there that tells enough."""
        changes = _changes(rows)
        told = [0, *accumulate(round(self._bits(rows[place]) * 1000) for place in changes)]
        end = 0
        for first, start in enumerate(changes):
            while end <= len(changes) and told[end] - told[first] < STRETCH * 1000:
                end += 1
            if end <= min(len(changes), first + LONGEST_SEED):
                yield start, hash(tuple((rows[at].digest, at - start) for at in changes[first:end]))


def _places_in(new: SourceFile, old: SourceFile) -> Sequence[int] | None:
    """Where the old rows stand, if the new table starts with them. Bad rows may have been mended in between."""
    places, spare, at = [], len(old.bad_rows), 0
    for row in old.rows:
        was_cut = old.ends_open and row is old.rows[-1] and at > 0
        while at < len(new.rows) and spare >= 0 and not (was_cut or _is_same(row, new.rows[at])):
            at, spare = at + 1, spare - 1
        if at == len(new.rows) or spare < 0:
            start = new.rows[: len(old.rows)]
            return range(len(start)) if len(start) == len(old.rows) and _agree(old.rows, start) else None
        places.append(at)
        at += 1
    return places


def _agree(old: list[Seen], new: list[Seen]) -> bool:
    """Exactly, or as after a spreadsheet has rounded them."""
    if all(map(_is_same, old, new)):
        return True
    if not all(abs(a.mark - b.mark) < NEAR and _may_share_id(a, b) for a, b in zip(old, new, strict=True)):
        return False
    return sum(abs(a.mark - b.mark) > CLEARLY_APART for a, b in pairwise(old)) >= FEWEST_DIFFERENCES


def _changes(rows: Sequence[Seen]) -> list[int]:
    return [place for place, row in enumerate(rows) if not place or row.digest != rows[place - 1].digest]


def _is_same(old: Seen, new: Seen) -> bool:
    return old.digest == new.digest and _may_share_id(old, new)


def _may_share_id(old: Seen, new: Seen) -> bool:
    return old.id == new.id or not (old.id and new.id) or _plain_id(old) == _plain_id(new)


def _plain_id(row: Seen) -> str:
    """pandas and spreadsheets drop the zeros in front."""
    return (row.id if row.id.isalnum() else id_key(row.id)).lstrip("0") or "0"

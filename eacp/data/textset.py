"""Texts with their labels. It holds the texts themselves, so nothing is read again once it is made."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, ClassVar, Self

from eacp.data.inputs import InputSet


@dataclass(frozen=True, kw_only=True)
class TextSet(InputSet):
    """Make one with `of`. ``DataRef.of`` deposits it, and ``DataRef.inputs`` gives it back."""

    noun: ClassVar[str] = "text"

    texts: list[str]

    @classmethod
    def of(cls, name: str, root: str, ids: list[str], texts: list[str], labels: list[str] | None = None) -> Self:
        """From rows in memory, with their digests. The root is the file or folder that they came from."""
        # JSON can spell half a character, as where a tweet was cut. UTF-8, and so Parquet, cannot.
        texts = [
            text if text.isascii() else text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
            for text in texts
        ]
        digests = [hashlib.sha256(text.encode()).hexdigest() for text in texts]
        return cls(name, root, ids, labels, digests=digests, texts=texts)

    def take(self, rows: Sequence[int]) -> Self:
        return replace(super().take(rows), texts=[self.texts[row] for row in rows])

    def making(self) -> dict[str, Any]:
        return {"inputs": "texts"}

    def _lots(self) -> list[str]:
        """Short texts repeat, and the copies of one must not arrive together."""
        copies: dict[str, count[int]] = defaultdict(count)
        return [f"{digest} {next(copies[digest])}" for digest in self.digests]

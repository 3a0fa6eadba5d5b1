"""The sound rows of a table of texts."""

from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from eacp.data.tables.columns import NO_COLUMN, TableSettings
from eacp.data.tables.formats import read_table
from eacp.data.tables.names import TEXT
from eacp.data.text_tables import list_texts
from eacp.data.textset import TextSet
from eacp.errors import InputError
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.monitor.reading import Content, digest_of, groups_in, sift_labels
from eacp.monitor.roster import Seen

# Shorter texts, such as 'thanks' or 'where is my order', are typed by many.
FEWEST_TELLING_LETTERS = 40


@dataclass(frozen=True)
class TextRows:
    model: ModelRef
    settings: TableSettings

    def read(self, path: Path, scratch: Path) -> Content | None:
        table, label_fault = read_table(path), None
        settings = self.settings.model_copy(update={"label_column": self.settings.label_column or NO_COLUMN})
        try:
            texts, nested = list_texts(str(path), table, settings, unlabelled=False)
        except InputError as error:
            (texts, nested), label_fault = list_texts(str(path), table, settings, unlabelled=True), str(error)
        faults = dict.fromkeys(table.overlong, "has more cells than the header")
        faults |= dict.fromkeys(nested, "has a list or a record for a text")
        texts = texts.take([row for row, number in enumerate(table.numbers) if number not in faults])
        texts.require_groups()
        labels, unknown = sift_labels(texts, self.model)
        digests = [digest_of(text.strip().encode()) for text in texts.texts]
        rows = [
            Seen(name, digest, digest / 2**32, len(text) < FEWEST_TELLING_LETTERS, label)
            for name, digest, text, label in zip(texts.ids, digests, texts.texts, labels, strict=True)
        ]
        inputs = pa.table({TEXT: pa.array(texts.texts, pa.large_string())})
        return Content(rows, inputs, texts.row_numbers, faults, label_fault or unknown, texts.groups)

    def data(self, name: str, file: Path) -> DataRef:
        table = pq.read_table(file)
        texts = TextSet.of(name, str(file), table["id"].to_pylist(), table[TEXT].to_pylist())
        return DataRef.of(replace(texts, groups=groups_in(table)))

    def join(self, parts: list[pa.Table]) -> pa.Table:
        return pa.concat_tables(parts)

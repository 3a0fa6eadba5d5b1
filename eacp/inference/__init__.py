"""Data in, outputs out. All that knows of torch or of images lies behind an engine: live.py's, or cached.py's."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from eacp.conformal.outputs import Outputs

Data_contra = TypeVar("Data_contra", contravariant=True)

NO_INPUTS = "There are no inputs. Pass at least one; a generator can be read only once."
ONE_TEXT = "The inputs are one text. Pass a list of them, such as [text]."


class Engine(Protocol[Data_contra]):
    def has_rows(self, data: Data_contra, count: int) -> bool:
        """Whether the data has at least so many, which a stream can tell without being counted."""

    def run(self, data: Data_contra, adapters: Sequence[str]) -> dict[str, Outputs]:
        """The outputs through each adapter, from fresh weights. All at once, as some data can be read only once."""

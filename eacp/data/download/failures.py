"""The ways in which one address or one archive can fail."""

from pathlib import Path

from eacp.errors import EacpError, InputError


class AddressError(EacpError):
    """One address did not deliver. The message continues a sentence that starts with the name of the host."""


class TransientError(AddressError):
    """The same address may deliver on another try."""

    def __init__(self, message: str, retry_after: float = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class BadArchiveError(InputError):
    """The file is damaged, is not an archive, or is not safe to unpack."""

    def __init__(self, source: Path, reason: str) -> None:
        super().__init__(source, reason)
        self.source = source
        self.reason = reason

    def __str__(self) -> str:
        return f"Cannot unpack {self.source}: {self.reason}. Replace it with a sound copy."

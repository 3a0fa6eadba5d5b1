"""What is known of a file before it is downloaded."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Archive:
    filename: str
    """Unique: its name under downloads/ and on a mirror."""
    urls: tuple[str, ...]
    """Tried in order. Empty for data that needs an account."""
    size: int | None = None
    """In bytes."""
    size_is_exact: bool = True
    """False for a second-hand or nominal size, which serves free space and progress but never verifies."""
    sha256: str | None = None
    md5: str | None = None
    unpacked_size: int | None = None
    """Taken to be about `size` unless given."""
    unpack: bool = True
    """False for a plain file, such as a checkpoint, which becomes the target itself."""

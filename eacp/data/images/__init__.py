"""Find image files, and decode them to RGB."""

from eacp.data.images.decoding import decode
from eacp.data.images.finding import SUFFIXES, find_images

__all__ = ["SUFFIXES", "decode", "find_images"]

"""Images and their labels, from wherever and in whatever layout they are kept."""

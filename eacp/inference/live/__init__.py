"""The live engines: a caller's own model on their own inputs, with no cache."""

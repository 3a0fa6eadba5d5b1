"""What the outputs alone show of a shift."""

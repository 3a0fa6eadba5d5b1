"""Sets, and the figures that describe them."""

"""Experiments: a result for each cell of the grid, with repeats and studies."""

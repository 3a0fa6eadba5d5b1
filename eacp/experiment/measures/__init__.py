"""From one pass of a network to its results and studies."""

"""Weights, each with its own preprocessing, and the loop that runs them."""

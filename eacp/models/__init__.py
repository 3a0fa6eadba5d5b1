"""Weights, each with its own preprocessing, and what runs, copies and saves them."""

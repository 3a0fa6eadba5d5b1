"""Prefect flows, the experiment schema and the command line."""

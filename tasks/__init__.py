"""Prefect tasks, each a few lines around one library call, and all MLflow code."""

"""The flows as forms in Prefect's dashboard."""

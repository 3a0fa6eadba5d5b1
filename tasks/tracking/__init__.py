"""MLflow: a parent run for an experiment, and a child for each cell."""

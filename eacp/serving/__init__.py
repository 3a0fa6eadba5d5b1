"""A logged MLflow model: how it reads a request, and what it answers."""

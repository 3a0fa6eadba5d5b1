"""The Parquet cache of model outputs. docs/cache.md describes the format."""

"""The cached engine: a network runs once for each data and adapter, and its outputs are kept in Parquet."""

"""Logits in, sets out: calibration, rules and metrics, in NumPy and SciPy."""

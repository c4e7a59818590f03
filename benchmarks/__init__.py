"""Benchmarks: `python -m benchmarks.NAME [CASE ...]`."""

"""Measurements, each beside a peer in the same run. Run them as `python -m benchmarks.NAME`."""

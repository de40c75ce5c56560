"""Measures Minuet beside PostgreSQL. `bench/README.md` gives the method."""


class BenchmarkError(Exception):
    """A run that cannot be made, or whose figures would mean nothing."""

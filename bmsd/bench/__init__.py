"""Benchmarks. A suite is a module with `run(options) -> list[Table]`."""

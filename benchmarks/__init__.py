"""Benchmarks of the package and its rivals; see docs/performance.md."""

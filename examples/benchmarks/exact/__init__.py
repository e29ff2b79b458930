"""Exact Schrödinger bridges, which the benchmarks and the tests judge fits by."""
